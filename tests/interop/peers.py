"""Other people's implementations, for the interop tests: `peers.py NAME ARGUMENT...`."""

import base64
import email.policy
import hashlib
import json
import pathlib
import ssl
import sys
import threading


def webhook(secret):
    """Verifies the request on stdin."""
    from standardwebhooks import Webhook

    request = json.load(sys.stdin)
    Webhook(secret).verify(request["body"], request["headers"])


def otlp():
    """Parses the body on stdin, which fails on any unknown field, and prints its records."""
    from google.protobuf.json_format import Parse
    from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest

    for record in Parse(sys.stdin.read(), ExportLogsServiceRequest()).resource_logs[0].scope_logs[0].log_records:
        print(record.time_unix_nano, record.body.string_value)


def ocsf():
    """Validates the events on stdin, and prints how many there were."""
    import jsonschema
    from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

    schemas = OcsfJsonSchemaEmbedded(get_ocsf_schema("1.8.0"))
    events = [json.loads(line) for line in sys.stdin]
    for event in events:
        schema = schemas.get_class_schema(schemas.lookup_class_name_from_uid(event["class_uid"]), [])
        jsonschema.Draft202012Validator(schema).validate(event)
    print(len(events))


def pipeline(path):
    """Validates a pipeline file against the schema on stdin."""
    import jsonschema
    import yaml

    with open(path, encoding="utf-8") as file:
        jsonschema.validate(yaml.safe_load(file), json.load(sys.stdin))


def logs(url, group, stream):
    """Prints a CloudWatch stream."""
    import boto3

    client = boto3.client("logs", endpoint_url=url, region_name="eu-west-1")
    for event in client.get_log_events(logGroupName=group, logStreamName=stream)["events"]:
        print(event["message"])


def s3(url, action):
    """Creates the bucket `audit`, lists every version in it with its lock, or hides all behind delete markers."""
    import boto3

    client = boto3.client("s3", endpoint_url=url, region_name="us-east-1")
    if action == "create":
        client.create_bucket(Bucket="audit", ObjectLockEnabledForBucket=True)
    for version in client.list_object_versions(Bucket="audit").get("Versions", []):
        if action == "hide":
            client.delete_object(Bucket="audit", Key=version["Key"])
            continue
        found = client.get_object(Bucket="audit", Key=version["Key"], ChecksumMode="ENABLED")
        locked_for = found["ObjectLockRetainUntilDate"] - found["LastModified"]
        parts = {
            "key": version["Key"],
            "mode": found["ObjectLockMode"],
            "days": round(locked_for.total_seconds() / 86400),
            "hold": found["ObjectLockLegalHoldStatus"],
            "checksum": found["ChecksumSHA256"],
            "content": base64.b64encode(hashlib.sha256(found["Body"].read()).digest()).decode(),
        }
        print(json.dumps(parts))


def objects(bucket, action, prefix):
    """Stores an object, hides those under a prefix behind delete markers, or names the oldest heartbeat's version."""
    import boto3

    client = boto3.client("s3", region_name="us-east-1")
    if action == "put":
        client.put_object(Bucket=bucket, Key=prefix, Body=b"{}\n")
        return
    versions = client.list_object_versions(Bucket=bucket, Prefix=prefix).get("Versions", [])
    if action == "hide":
        for version in versions:
            client.delete_object(Bucket=bucket, Key=version["Key"])
    heartbeats = [version["VersionId"] for version in versions if version["Key"].endswith("/heartbeat")]
    print("".join(heartbeats[-1:]), end="")


def sigv4(service, region):
    """Prints the signature that botocore gives the request on stdin."""
    import botocore.session
    from botocore.auth import SigV4Auth
    from botocore.awsrequest import AWSRequest

    sent = json.load(sys.stdin)
    signed = sent["headers"]["authorization"].split("SignedHeaders=")[1].split(",")[0].split(";")
    assert sent["headers"]["x-amz-content-sha256"] == hashlib.sha256(sent["body"].encode()).hexdigest()
    request = AWSRequest("POST", sent["url"], {name: sent["headers"][name] for name in signed}, sent["body"])
    request.context["timestamp"] = sent["headers"]["x-amz-date"]
    signer = SigV4Auth(botocore.session.Session().get_credentials(), service, region)
    print(signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request))


def bucket(url, action):
    """Creates the bucket `lake`, or copies its objects to the folder of that name."""
    import boto3

    lake = boto3.resource("s3", endpoint_url=url, region_name="us-east-1").Bucket("lake")
    if action == "create":
        lake.create()
        lake.Versioning().enable()
    # Creating a file that exists fails, so an object with two versions does too.
    for version in lake.object_versions.all():
        path = pathlib.Path("lake", version.key)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(version.get()["Body"].read())


def sql(query):
    """Prints each row that DuckDB gives."""
    import duckdb

    for row in duckdb.connect(config={"autoinstall_known_extensions": False}).sql(query).fetchall():
        print(json.dumps(row))


def smtp(scheme, port, password):
    """Serves SMTP with TLS and a login, and prints each mail."""
    from aiosmtpd.controller import Controller
    from aiosmtpd.smtp import AuthResult

    class Printer:
        async def handle_DATA(self, server, session, envelope):
            mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
            parts = {"to": envelope.rcpt_tos, "subject": mail["subject"], "body": mail.get_content()}
            print(json.dumps(parts), flush=True)
            return "250 taken"

    def check(server, session, envelope, mechanism, login):
        return AuthResult(success=login.password.decode() == password, handled=False)

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain("server.pem", "server.key")
    tls = {"tls_context": context, "require_starttls": True}
    if scheme == "smtps":
        tls = {"ssl_context": context, "auth_require_tls": False}
    Controller(Printer(), "127.0.0.1", int(port), server_hostname="test", authenticator=check, **tls).start()
    print("ready", file=sys.stderr, flush=True)
    threading.Event().wait()


if __name__ == "__main__":
    peers = (webhook, otlp, ocsf, pipeline, logs, s3, objects, sigv4, bucket, sql, smtp)
    {peer.__name__: peer for peer in peers}[sys.argv[1]](*sys.argv[2:])
