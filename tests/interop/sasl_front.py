"""Demands a SASL login in front of a Kafka broker that has none: `sasl_front.py PORT BROKER SECRET`.

SECRET is the password of the user `bob`, and also the bearer token. A token for Amazon MSK is checked by botocore,
with the AWS keys in the environment. Each login that succeeds is printed.
"""

import base64
import hashlib
import hmac
import os
import socket
import socketserver
import struct
import sys
import threading
from urllib.parse import parse_qsl, urlsplit

API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE = 18, 17, 36
SASL_AUTHENTICATION_FAILED = 58
PORT, BROKER, SECRET = sys.argv[1:]


def read_frame(file):
    return file.read(struct.unpack(">i", file.read(4))[0])


def framed(data):
    return struct.pack(">i", len(data)) + data


def string(text):
    return struct.pack(">h", len(text)) + text


def plain(first):
    yield b"" if first == f"\0bob\0{SECRET}".encode() else None


def scram(algorithm, first):
    """RFC 5802."""
    bare = first.decode().split(",", 2)[2]
    given = dict(part.split("=", 1) for part in bare.split(","))
    salt = os.urandom(16)
    challenge = f"r={given['r']}{os.urandom(8).hex()},s={base64.b64encode(salt).decode()},i=4096"
    final = yield challenge.encode()
    without_proof, proof = final.decode().split(",p=")
    message = f"{bare},{challenge},{without_proof}".encode()
    salted = hashlib.pbkdf2_hmac(algorithm, SECRET.encode(), salt, 4096)
    key = hmac.digest(salted, b"Client Key", algorithm)
    signature = hmac.digest(hashlib.new(algorithm, key).digest(), message, algorithm)
    is_right = given["n"] == "bob" and base64.b64decode(proof) == bytes(a ^ b for a, b in zip(key, signature))
    ours = hmac.digest(hmac.digest(salted, b"Server Key", algorithm), message, algorithm)
    yield b"v=" + base64.b64encode(ours) if is_right else None


def is_msk_token(token):
    import botocore.session
    from botocore.auth import SigV4QueryAuth
    from botocore.awsrequest import AWSRequest

    url = urlsplit(base64.urlsafe_b64decode(token + "===").decode(errors="replace"))
    query = dict(parse_qsl(url.query))
    if (url.netloc, query.get("Action")) != ("kafka.eu-west-1.amazonaws.com", "kafka-cluster:Connect"):
        return False
    request = AWSRequest("GET", f"https://{url.netloc}/", params={"Action": query["Action"]})
    request.context["timestamp"] = query["X-Amz-Date"]
    signer = SigV4QueryAuth(botocore.session.Session().get_credentials(), "kafka-cluster", "eu-west-1", expires=900)
    signer._modify_request_before_signing(request)
    theirs = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
    return theirs == query["X-Amz-Signature"]


def bearer(first):
    token = first.decode().split("auth=Bearer ")[1].split("\x01")[0]
    yield b"" if token == SECRET or (token.startswith("aHR0") and is_msk_token(token)) else None


# Each mechanism's conversation, and how many messages the client sends in it.
MECHANISMS = {
    b"PLAIN": (plain, 1),
    b"SCRAM-SHA-256": (lambda first: scram("sha256", first), 2),
    b"SCRAM-SHA-512": (lambda first: scram("sha512", first), 2),
    b"OAUTHBEARER": (bearer, 1),
}


def copy(source, target):
    while data := source.read1(65536):
        target.sendall(data)
    target.shutdown(socket.SHUT_WR)


class Front(socketserver.StreamRequestHandler):
    def handle(self):
        with socket.create_connection(BROKER.split(":")) as broker, broker.makefile("rb") as replies:
            if self.log_in(broker, replies):
                threading.Thread(target=copy, args=(self.rfile, broker), daemon=True).start()
                copy(replies, self.request)

    def log_in(self, broker, replies):
        mechanism, conversation, messages_left = None, None, None
        while messages_left != 0:
            request = read_frame(self.rfile)
            key, version, correlation, name_length = struct.unpack(">hh4sh", request[:10])
            body = request[10 + name_length :]
            if key == API_VERSIONS:
                broker.sendall(framed(request))
                self.wfile.write(framed(read_frame(replies)))
            elif key == SASL_HANDSHAKE:
                mechanism = body[2:]
                messages_left = MECHANISMS[mechanism][1]
                self.wfile.write(framed(correlation + struct.pack(">hi", 0, 1) + string(mechanism)))
            elif key == SASL_AUTHENTICATE:
                is_first = conversation is None
                conversation = conversation or MECHANISMS[mechanism][0](body[4:])
                answer = conversation.send(None if is_first else body[4:])
                status = struct.pack(">h", SASL_AUTHENTICATION_FAILED if answer is None else 0) + string(b"")
                self.wfile.write(framed(correlation + status + framed(answer or b"") + bytes(8 if version else 0)))
                if answer is None:
                    return False
                messages_left -= 1
            else:
                return False
        print(mechanism.decode(), flush=True)
        return True


server = socketserver.ThreadingTCPServer(("127.0.0.1", int(PORT)), Front)
server.daemon_threads = True
print("ready", file=sys.stderr, flush=True)
server.serve_forever()
