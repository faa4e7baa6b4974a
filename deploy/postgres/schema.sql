-- The table for the `postgres` sink, version 1. Running it again changes nothing.
-- Run it as a superuser, or as the database's owner with CREATEROLE, which is what managed services give.
-- It creates roles that cannot log in. Grant them to users of your own:
--   CREATE USER auditflow PASSWORD '...' IN ROLE audit_writer;
BEGIN;

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['audit_owner', 'audit_writer', 'audit_reader', 'audit_maintenance'] LOOP
        IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = name) THEN
            EXECUTE format('CREATE ROLE %I NOLOGIN', name);
        END IF;
    END LOOP;
    -- Anyone but a superuser must join the owner's role to act as it, and leaves it again below.
    IF NOT pg_has_role('audit_owner', 'USAGE') THEN
        GRANT audit_owner TO CURRENT_USER;
        PERFORM set_config('auditflow.joined_owner', 'true', true);
    END IF;
END
$$;

CREATE SCHEMA IF NOT EXISTS audit AUTHORIZATION audit_owner;
SET LOCAL ROLE audit_owner;

CREATE TABLE IF NOT EXISTS audit.audit_event (
    id          text PRIMARY KEY,
    time        timestamptz NOT NULL,
    received    timestamptz NOT NULL,
    actor       text,
    action      text,
    outcome     text,
    resource    text,
    tenant      text,
    source_ip   inet,
    request_id  text,
    event       jsonb NOT NULL
);
COMMENT ON TABLE audit.audit_event IS 'auditflow table format 1';

CREATE INDEX IF NOT EXISTS audit_event_time ON audit.audit_event (time);
CREATE INDEX IF NOT EXISTS audit_event_actor ON audit.audit_event (actor, time);
CREATE INDEX IF NOT EXISTS audit_event_action ON audit.audit_event (action, time);

-- With no policy for them, updates and deletes find no rows even if someone grants them by mistake.
ALTER TABLE audit.audit_event ENABLE ROW LEVEL SECURITY;
DROP POLICY IF EXISTS writers_insert ON audit.audit_event;
CREATE POLICY writers_insert ON audit.audit_event FOR INSERT TO audit_writer WITH CHECK (true);
DROP POLICY IF EXISTS readers_select ON audit.audit_event;
CREATE POLICY readers_select ON audit.audit_event FOR SELECT TO audit_reader USING (true);

-- The only way to delete. It goes by `received`, which an app cannot choose, and leaves an event that says so.
CREATE OR REPLACE FUNCTION audit.purge(before timestamptz) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    removed bigint;
BEGIN
    DELETE FROM audit.audit_event WHERE received < before AND id NOT LIKE 'purge-%';
    GET DIAGNOSTICS removed = ROW_COUNT;
    INSERT INTO audit.audit_event (id, time, received, actor, action, outcome, event)
    VALUES ('purge-' || gen_random_uuid(), now(), now(), session_user, 'auditflow.purge', 'success',
            jsonb_build_object('before', before, 'removed', removed));
    RETURN removed;
END
$$;

REVOKE ALL ON FUNCTION audit.purge FROM PUBLIC;
GRANT USAGE ON SCHEMA audit TO audit_writer, audit_reader, audit_maintenance;
GRANT INSERT ON audit.audit_event TO audit_writer;
GRANT SELECT ON audit.audit_event TO audit_reader;
GRANT EXECUTE ON FUNCTION audit.purge TO audit_maintenance;

RESET ROLE;
DO $$
BEGIN
    IF current_setting('auditflow.joined_owner', true) = 'true' THEN
        REVOKE audit_owner FROM CURRENT_USER;
    END IF;
END
$$;

COMMIT;
