-- Creates the tables and functions of pgstore, or brings them up to date. It is one
-- statement, may be run any number of times, even while nodes are running, and changes no
-- record. It works in the first schema of the search path that has the tables, or else
-- in the current one. docs/formats.md describes the versions.
--
-- A lane is a retention class. In the lane column and as an array index, 1 is for updates,
-- 2 for presence records and 3 for current values. A value's id is a zero byte and its key.
-- When a record sets or removes a value, its id arrives with a prefix, in the outbox too:
-- a zero byte, + or -, and the key.
DO $migration$
DECLARE
    caller_path text := current_setting('search_path');
    home name;
    existing name[];
    edition integer := 0;
    routine record;
BEGIN
PERFORM pg_advisory_xact_lock(hashtext('mercure schema'), 0);
SELECT schemaname, array_agg(tablename) INTO home, existing FROM pg_tables
WHERE tablename IN ('mercure_format', 'mercure_state', 'mercure_records', 'mercure_outbox') AND schemaname = ANY (current_schemas(false))
GROUP BY 1 ORDER BY array_position(current_schemas(false), schemaname) LIMIT 1;
home := coalesce(home, current_schema());
existing := coalesce(existing, '{}');
IF home IS NULL THEN
    RAISE 'no schema of the search path (%) exists and may be used', caller_path;
END IF;
PERFORM set_config('search_path', quote_ident(home) || ', pg_temp', true);

IF NOT 'mercure_format' = ANY (existing) THEN
    CREATE TABLE mercure_format (version integer NOT NULL);
END IF;
IF (SELECT max(version) FROM mercure_format) > 1 THEN -- a later format is left as it is
    PERFORM set_config('search_path', caller_path, true);
    RETURN;
END IF;

-- A change adds a row and deletes the one before. Updating one row in place
-- would slow down while any long transaction keeps its old versions alive.
IF NOT 'mercure_state' = ANY (existing) THEN
    CREATE TABLE mercure_state (
        log       text COLLATE "C",
        revision  bigint,
        server    text     NOT NULL,
        epoch     bigint   NOT NULL,
        head      bigint   NOT NULL,
        ancestors bigint[] NOT NULL, -- epoch, head, epoch, head, ...
        counts    bigint[] NOT NULL,
        sizes     bigint[] NOT NULL,
        dropped   bigint[] NOT NULL,
        PRIMARY KEY (log, revision)
    );
END IF;

IF NOT 'mercure_records' = ANY (existing) THEN
    CREATE TABLE mercure_records (
        log  text COLLATE "C",
        lane integer,
        seq  bigint,
        at   timestamptz NOT NULL,
        id   bytea,
        data bytea NOT NULL,
        PRIMARY KEY (log, lane, seq)
    );
    CREATE INDEX mercure_records_id ON mercure_records (id, log, seq) WHERE id IS NOT NULL;
END IF;

-- Applications' transactions write here, and take no lock. A row gets its place
-- in the log only after it has committed.
IF NOT 'mercure_outbox' = ANY (existing) THEN
    CREATE TABLE mercure_outbox (
        log    text COLLATE "C",
        number bigint GENERATED ALWAYS AS IDENTITY,
        id     bytea NOT NULL,
        data   bytea NOT NULL,
        PRIMARY KEY (log, number)
    );
END IF;

INSERT INTO mercure_format SELECT 1 WHERE NOT EXISTS (SELECT FROM mercure_format);

-- Each edition of the functions supports the nodes of all earlier ones, so a later
-- edition is left as it is.
IF EXISTS (SELECT FROM pg_proc WHERE proname = 'mercure_edition' AND pronamespace = quote_ident(home)::regnamespace) THEN
    edition := mercure_edition();
END IF;
IF edition > 2 THEN
    PERFORM set_config('search_path', caller_path, true);
    RETURN;
END IF;

CREATE OR REPLACE FUNCTION mercure_edition() RETURNS integer LANGUAGE sql AS 'SELECT 2';

-- The next six functions take their search path from the caller, which sets it to their own
-- schema. So they still use their own tables if the schema is copied or renamed. Their
-- signatures name no table, because the restore of an older dump could not then drop that table.

-- Returns a fingerprint of the server, the database and a transaction. A row of mercure_state
-- stores the fingerprint of the transaction that wrote it. The stored one no longer matches
-- after a restart or a failover, in a copy of the database, or once the row has been
-- restored, which are the moments when a log can go back in time.
CREATE OR REPLACE FUNCTION mercure_seal(writer text) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN extract(epoch FROM pg_postmaster_start_time())::text || ' ' || (SELECT oid FROM pg_database WHERE datname = current_database())::text || ' ' || writer;
END $$;

-- Returns the revision of a log's state, or null if it has none or its records were deleted.
-- sealed is true if the state's fingerprint still matches.
CREATE OR REPLACE FUNCTION mercure_load(name text, OUT newest bigint, OUT sealed boolean) LANGUAGE plpgsql STABLE AS $$
DECLARE
    s record;
BEGIN
    SELECT revision, server, head, dropped, xmin::text AS writer INTO s FROM mercure_state WHERE log = name ORDER BY revision DESC LIMIT 1;
    newest := s.revision;
    IF s.head > greatest(s.dropped[1], s.dropped[2]) THEN
        -- With "lane IN (1, 2)" the plan may walk the whole log.
        PERFORM FROM mercure_records WHERE log = name AND lane = 1 AND seq = s.head
        UNION ALL SELECT FROM mercure_records WHERE log = name AND lane = 2 AND seq = s.head;
        IF NOT FOUND THEN
            newest := NULL;
        END IF;
    END IF;
    sealed := newest IS NOT NULL AND s.server = mercure_seal(s.writer);
END $$;

-- Returns a record's id without the prefix that sets or removes a value, or null if it has no id.
CREATE OR REPLACE FUNCTION mercure_own_id(id bytea) RETURNS bytea LANGUAGE sql IMMUTABLE AS $$
    SELECT nullif(CASE WHEN substr(id, 1, 1) = decode('00', 'hex') THEN substr(id, 35) ELSE id END, '')
$$;

-- Sets or removes a value, and returns the change in the values' count and total size.
CREATE OR REPLACE FUNCTION mercure_retain(name text, place bigint, marked_id bytea, content bytea, OUT count bigint, OUT size bigint)
LANGUAGE plpgsql AS $$
DECLARE
    key bytea := decode('00', 'hex') || substr(marked_id, 3, 32);
BEGIN
    DELETE FROM mercure_records WHERE log = name AND lane = 3
        AND seq = (SELECT seq FROM mercure_records WHERE id = key AND log = name ORDER BY seq DESC LIMIT 1)
        RETURNING -1, -octet_length(data) INTO count, size;
    count := coalesce(count, 0);
    size := coalesce(size, 0);
    IF substr(marked_id, 2, 1) = '+' THEN
        INSERT INTO mercure_records VALUES (name, 3, place, clock_timestamp(), key, content);
        count := count + 1;
        size := size + octet_length(content);
    END IF;
END $$;

-- Appends the outbox and then the given records, and applies the retention.
-- Sequence numbers are handed out under a lock that is held until the commit,
-- so they become visible in order and with none left out.
--
-- It does a bounded amount of work: most_rows and most_bytes, beyond what it is given.
-- It returns null if it did not get as far as the given records, and must then be called again.
-- Otherwise it returns the state array ("facts"): 1 if it has more to do or else 0, the epoch,
-- the head, the last sequence number dropped from each of the three lanes, and the ancestors.
CREATE OR REPLACE FUNCTION mercure_append(
    name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint,
    lanes integer[], ids bytea[], datas bytea[], most_rows bigint, most_bytes bigint, announce boolean,
    max_values bigint, max_value_bytes bigint
) RETURNS bigint[] LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    s mercure_state;
    old mercure_state;
    stored boolean;
    due boolean := false;
    r record;
    grown record;
    retains boolean := false;
    rows_left bigint := most_rows;
    bytes_left bigint := most_bytes;
    patience text := current_setting('lock_timeout');
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    -- The caller's lock_timeout is for the application's locks, and not for its turn among the nodes.
    PERFORM set_config('lock_timeout', '0', true);
    PERFORM pg_advisory_xact_lock(hashtext('mercure'), hashtext(name));
    PERFORM set_config('lock_timeout', patience, true);

    r := mercure_load(name);
    SELECT * INTO old FROM mercure_state WHERE log = name AND revision = r.newest;
    s := old;
    IF s.log IS NULL THEN
        DELETE FROM mercure_state WHERE log = name;
        DELETE FROM mercure_records WHERE log = name AND (lane, seq) IN (SELECT lane, seq FROM mercure_records WHERE log = name LIMIT most_rows);
        IF FOUND THEN
            RETURN NULL;
        END IF;
        s := ROW(name, 0, '', spare_epoch, 0, '{}', '{0,0}', '{0,0}', '{0,0}');
    ELSIF NOT r.sealed THEN
        DELETE FROM mercure_state WHERE log = name;
        s.ancestors := (ARRAY[s.epoch, s.head] || s.ancestors)[1:2 * max_ancestors];
        s.epoch := spare_epoch;
    END IF;
    IF cardinality(s.counts) < 3 THEN
        s.counts[3] := 0;
        s.sizes[3] := 0;
        s.dropped[3] := 0;
    END IF;

    -- New records must not overtake any transaction that has committed.
    FOR r IN SELECT * FROM mercure_outbox WHERE log = name ORDER BY number LIMIT most_rows + 1 LOOP
        due := rows_left <= 0 OR bytes_left <= 0;
        EXIT WHEN due;
        rows_left := rows_left - 1;
        bytes_left := bytes_left - octet_length(r.data);
        s.head := s.head + 1;
        s.counts[1] := s.counts[1] + 1;
        s.sizes[1] := s.sizes[1] + octet_length(r.data);
        INSERT INTO mercure_records VALUES (name, 1, s.head, clock_timestamp(), mercure_own_id(r.id), r.data);
        IF substr(r.id, 1, 1) = decode('00', 'hex') THEN
            grown := mercure_retain(name, s.head, r.id, r.data);
            s.counts[3] := s.counts[3] + grown.count;
            s.sizes[3] := s.sizes[3] + grown.size;
            retains := true;
        END IF;
        DELETE FROM mercure_outbox WHERE log = name AND number = r.number;
    END LOOP;
    most_rows := 2 * most_rows - rows_left;
    most_bytes := 2 * most_bytes - bytes_left;

    stored := NOT due OR coalesce(cardinality(datas), 0) = 0;
    IF NOT due THEN
        INSERT INTO mercure_records
        SELECT name, u.lane, s.head + u.n, clock_timestamp(), mercure_own_id(u.id), u.data
        FROM unnest(lanes, ids, datas) WITH ORDINALITY AS u(lane, id, data, n);
        FOR r IN SELECT * FROM unnest(ids, datas) WITH ORDINALITY AS u(id, data, n) WHERE substr(u.id, 1, 1) = decode('00', 'hex') ORDER BY u.n LOOP
            grown := mercure_retain(name, s.head + r.n, r.id, r.data);
            s.counts[3] := s.counts[3] + grown.count;
            s.sizes[3] := s.sizes[3] + grown.size;
            retains := true;
        END LOOP;
        FOR r IN SELECT u.lane, count(*) AS n, sum(octet_length(u.data)) AS size FROM unnest(lanes, datas) AS u(lane, data) GROUP BY 1 LOOP
            s.head := s.head + r.n;
            s.counts[r.lane] := s.counts[r.lane] + r.n;
            s.sizes[r.lane] := s.sizes[r.lane] + r.size;
            most_rows := most_rows + r.n;
            most_bytes := most_bytes + r.size;
        END LOOP;
    END IF;

    FOR l IN 1..2 LOOP
        CONTINUE WHEN s.counts[l] = 0 OR s.counts[l] <= max_count AND s.sizes[l] <= max_bytes AND max_age_ms = 0;
        rows_left := most_rows;
        bytes_left := most_bytes;
        FOR r IN SELECT seq, at, octet_length(data) AS size FROM mercure_records WHERE log = name AND lane = l AND seq > s.dropped[l] ORDER BY seq LOOP
            EXIT WHEN (s.counts[l] = 1 OR s.counts[l] <= max_count AND s.sizes[l] <= max_bytes)
                AND (max_age_ms = 0 OR r.at >= clock_timestamp() - max_age_ms * interval '1 ms');
            IF rows_left <= 0 OR bytes_left <= 0 THEN
                due := true;
                EXIT;
            END IF;
            rows_left := rows_left - 1;
            bytes_left := bytes_left - r.size;
            s.counts[l] := s.counts[l] - 1;
            s.sizes[l] := s.sizes[l] - r.size;
            s.dropped[l] := r.seq;
        END LOOP;
        DELETE FROM mercure_records WHERE log = name AND lane = l AND seq > coalesce(old.dropped[l], 0) AND seq <= s.dropped[l];
    END LOOP;

    IF retains AND (s.counts[3] > max_values OR s.sizes[3] > max_value_bytes) THEN
        FOR r IN SELECT seq, octet_length(data) AS size FROM mercure_records WHERE log = name AND lane = 3 AND seq > s.dropped[3] ORDER BY seq LIMIT most_rows LOOP
            EXIT WHEN s.counts[3] = 1 OR s.counts[3] <= max_values AND s.sizes[3] <= max_value_bytes;
            s.counts[3] := s.counts[3] - 1;
            s.sizes[3] := s.sizes[3] - r.size;
            s.dropped[3] := r.seq;
        END LOOP;
        DELETE FROM mercure_records WHERE log = name AND lane = 3 AND seq > coalesce(old.dropped[3], 0) AND seq <= s.dropped[3];
    END IF;

    IF s IS DISTINCT FROM old THEN
        s.revision := s.revision + 1;
        s.server := mercure_seal((txid_current() % 4294967296)::text);
        INSERT INTO mercure_state VALUES (s.*);
        DELETE FROM mercure_state WHERE log = name AND revision = old.revision;
        IF announce THEN
            PERFORM pg_notify('mercure', name || ' ' || s.epoch || ' ' || s.head);
        END IF;
    END IF;
    RETURN CASE WHEN stored THEN ARRAY[due::int, s.epoch, s.head, s.dropped[1], s.dropped[2], s.dropped[3]] || s.ancestors END;
END $$;

-- Reads a range, of the log or of its values, and looks up an id.
-- It is STABLE, so all of it sees one snapshot. It
-- returns no row if mercure_append must run first, to create the log or start a new epoch.
--
-- The first row has lane 0, the sequence number of the record with the id, and the state array
-- as mercure_append returns it. Each other row is a record.
CREATE OR REPLACE FUNCTION mercure_look(
    name text, max_count bigint, max_bytes bigint, max_age_ms bigint, after bigint, most_rows integer, most_bytes bigint, wanted bytea,
    of_values boolean
) RETURNS TABLE (lane integer, seq bigint, id bytea, data bytea, facts bigint[])
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    s mercure_state;
    r record;
    due boolean;
BEGIN
    r := mercure_load(name);
    IF NOT r.sealed THEN
        RETURN;
    END IF;
    SELECT * INTO s FROM mercure_state WHERE log = name AND revision = r.newest;
    due := EXISTS (SELECT FROM mercure_outbox WHERE log = name);
    FOR l IN 1..2 LOOP
        due := due OR s.counts[l] > 1 AND (s.counts[l] > max_count OR s.sizes[l] > max_bytes);
        CONTINUE WHEN due OR max_age_ms = 0;
        SELECT at INTO r FROM mercure_records WHERE log = name AND lane = l AND seq > s.dropped[l] ORDER BY seq LIMIT 1;
        due := FOUND AND r.at < clock_timestamp() - max_age_ms * interval '1 ms';
    END LOOP;
    lane := 0;
    seq := 0;
    facts := ARRAY[due::int, s.epoch, s.head, s.dropped[1], s.dropped[2], coalesce(s.dropped[3], 0)] || s.ancestors;
    IF wanted IS NOT NULL THEN
        seq := coalesce((SELECT seq FROM mercure_records WHERE id = wanted AND log = name ORDER BY seq LIMIT 1), 0);
    END IF;
    RETURN NEXT;
    IF after < s.head THEN
        RETURN QUERY SELECT lane, seq, coalesce(id, ''), data, NULL::bigint[] FROM (
            SELECT *, sum(octet_length(data)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) - octet_length(data) AS before FROM (
                (SELECT lane, seq, id, data FROM mercure_records WHERE NOT of_values AND log = name AND lane = 1 AND seq > greatest(after, s.dropped[1]) ORDER BY seq LIMIT most_rows)
                UNION ALL
                (SELECT lane, seq, id, data FROM mercure_records WHERE NOT of_values AND log = name AND lane = 2 AND seq > greatest(after, s.dropped[2]) ORDER BY seq LIMIT most_rows)
                UNION ALL
                (SELECT lane, seq, NULL::bytea, data FROM mercure_records WHERE of_values AND log = name AND lane = 3 AND seq > after ORDER BY seq LIMIT most_rows)
                ORDER BY seq LIMIT most_rows
            ) AS oldest
        ) AS counted WHERE before < most_bytes ORDER BY seq;
    END IF;
END $$;

-- Nodes of edition 1 call the last two functions, with whatever search path they have.
-- Those nodes read only the columns of a state row that the state array also holds.

CREATE OR REPLACE FUNCTION mercure_write(
    name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint,
    lanes integer[], ids bytea[], datas bytea[]
) RETURNS mercure_state LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    f bigint[];
    unlimited CONSTANT bigint := 9223372036854775807;
BEGIN
    WHILE f IS NULL LOOP
        f := mercure_append(name, spare_epoch, max_ancestors, max_count, max_bytes, max_age_ms, lanes, ids, datas, 1000, 8388608, true, unlimited, unlimited);
    END LOOP;
    RETURN ROW(name, NULL, NULL, f[2], f[3], f[7:], NULL, NULL, f[4:5])::mercure_state;
END $$;

CREATE OR REPLACE FUNCTION mercure_read(name text, max_age_ms bigint, after bigint, max_count integer, max_bytes bigint, wanted bytea)
RETURNS TABLE (state mercure_state, due boolean, found_seq bigint, seqs bigint[], lanes integer[], ids bytea[], datas bytea[])
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    r record;
    unlimited CONSTANT bigint := 9223372036854775807;
BEGIN
    FOR r IN SELECT * FROM mercure_look(name, unlimited, unlimited, max_age_ms, after, max_count, max_bytes, wanted, false) LOOP
        IF r.lane = 0 THEN
            state := ROW(name, NULL, NULL, r.facts[2], r.facts[3], r.facts[7:], NULL, NULL, r.facts[4:5])::mercure_state;
            due := r.facts[1] = 1;
            found_seq := r.seq;
        ELSE
            seqs := seqs || r.seq;
            lanes := lanes || r.lane;
            ids := ids || r.id;
            datas := datas || r.data;
        END IF;
    END LOOP;
    IF FOUND THEN
        RETURN NEXT;
    END IF;
END $$;

-- The functions run with their caller's rights, so the tables' grants decide who may use
-- them. They belong to the tables' owner, who can then replace them.
FOR routine IN
    SELECT p.oid::regprocedure AS name, p.proowner, c.relowner FROM pg_proc p, pg_class c
    WHERE c.oid = 'mercure_state'::regclass AND p.pronamespace = c.relnamespace
        AND p.proname IN ('mercure_edition', 'mercure_seal', 'mercure_load', 'mercure_own_id', 'mercure_retain', 'mercure_append', 'mercure_look', 'mercure_write', 'mercure_read')
LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', routine.name);
    IF routine.proowner <> routine.relowner AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        EXECUTE format('ALTER FUNCTION %s OWNER TO %s', routine.name, routine.relowner::regrole);
    END IF;
END LOOP;

PERFORM set_config('search_path', caller_path, true);
END $migration$;
