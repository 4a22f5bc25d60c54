-- Format 1, described in docs/formats.md. In arrays, 1 is for updates and 2 for
-- presence records.

CREATE TABLE mercure_format (version integer NOT NULL);
INSERT INTO mercure_format VALUES (1);

-- A change adds a row and deletes the one before. Updating one row in place
-- would slow down while any long transaction keeps its old versions alive.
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

-- Applications' transactions write here, and take no lock. A row gets its place
-- in the log only after it has committed.
CREATE TABLE mercure_outbox (
    log    text COLLATE "C",
    number bigint GENERATED ALWAYS AS IDENTITY,
    id     bytea NOT NULL,
    data   bytea NOT NULL,
    PRIMARY KEY (log, number)
);

-- This changes with a restart, a failover or a restore, which are the moments
-- when a database can go back in time.
CREATE FUNCTION mercure_server() RETURNS text LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    RETURN extract(epoch FROM pg_postmaster_start_time())::text || ' ' || to_regclass('mercure_state')::oid::text;
END $$;

-- Appends the outbox and then the given records, and applies the retention.
-- Sequence numbers are handed out under a lock that is held until the commit,
-- so they become visible in order and with none left out.
CREATE FUNCTION mercure_write(
    name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint,
    lanes integer[], ids bytea[], datas bytea[]
) RETURNS mercure_state LANGUAGE plpgsql
SET search_path FROM CURRENT SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    s mercure_state;
    old mercure_state;
    r record;
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    PERFORM pg_advisory_xact_lock(hashtext('mercure'), hashtext(name));
    SELECT * INTO old FROM mercure_state WHERE log = name ORDER BY revision DESC LIMIT 1;
    s := old;
    IF NOT FOUND THEN
        DELETE FROM mercure_records WHERE log = name;
        s := ROW(name, 0, mercure_server(), spare_epoch, 0, '{}', '{0,0}', '{0,0}', '{0,0}');
    ELSIF s.server <> mercure_server() THEN
        s.ancestors := (ARRAY[s.epoch, s.head] || s.ancestors)[1:2 * max_ancestors];
        s.server := mercure_server();
        s.epoch := spare_epoch;
    END IF;

    -- New records must not overtake any transaction that has committed.
    FOR r IN SELECT * FROM mercure_outbox WHERE log = name ORDER BY number LIMIT CASE WHEN cardinality(datas) = 0 THEN 1000 END LOOP
        s.head := s.head + 1;
        s.counts[1] := s.counts[1] + 1;
        s.sizes[1] := s.sizes[1] + octet_length(r.data);
        INSERT INTO mercure_records VALUES (name, 1, s.head, clock_timestamp(), r.id, r.data);
        DELETE FROM mercure_outbox WHERE log = name AND number = r.number;
    END LOOP;

    INSERT INTO mercure_records
    SELECT name, u.lane, s.head + u.n, clock_timestamp(), nullif(u.id, ''), u.data
    FROM unnest(lanes, ids, datas) WITH ORDINALITY AS u(lane, id, data, n);
    FOR r IN SELECT u.lane, count(*) AS n, sum(octet_length(u.data)) AS size FROM unnest(lanes, datas) AS u(lane, data) GROUP BY 1 LOOP
        s.head := s.head + r.n;
        s.counts[r.lane] := s.counts[r.lane] + r.n;
        s.sizes[r.lane] := s.sizes[r.lane] + r.size;
    END LOOP;

    FOR l IN 1..2 LOOP
        CONTINUE WHEN s.counts[l] = 0 OR s.counts[l] <= max_count AND s.sizes[l] <= max_bytes AND max_age_ms = 0;
        FOR r IN SELECT seq, at, octet_length(data) AS size FROM mercure_records WHERE log = name AND lane = l AND seq > s.dropped[l] ORDER BY seq LOOP
            EXIT WHEN (s.counts[l] = 1 OR s.counts[l] <= max_count AND s.sizes[l] <= max_bytes)
                AND (max_age_ms = 0 OR r.at >= clock_timestamp() - max_age_ms * interval '1 ms');
            s.counts[l] := s.counts[l] - 1;
            s.sizes[l] := s.sizes[l] - r.size;
            s.dropped[l] := r.seq;
        END LOOP;
        DELETE FROM mercure_records WHERE log = name AND lane = l AND seq > coalesce(old.dropped[l], 0) AND seq <= s.dropped[l];
    END LOOP;

    IF s IS DISTINCT FROM old THEN
        s.revision := s.revision + 1;
        INSERT INTO mercure_state VALUES (s.*);
        DELETE FROM mercure_state WHERE log = name AND revision = old.revision;
        PERFORM pg_notify('mercure', name || ' ' || s.epoch || ' ' || s.head);
    END IF;
    RETURN s;
END $$;

-- Reads a range and looks up an id. It is STABLE, so all of it sees one
-- snapshot. It returns no row if mercure_write must run before the log can be
-- believed, and due is true if that merely has work to do.
CREATE FUNCTION mercure_read(name text, max_age_ms bigint, after bigint, max_count integer, max_bytes bigint, wanted bytea)
RETURNS TABLE (state mercure_state, due boolean, found_seq bigint, seqs bigint[], lanes integer[], ids bytea[], datas bytea[])
LANGUAGE plpgsql STABLE
SET search_path FROM CURRENT SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    r record;
BEGIN
    SELECT * INTO state FROM mercure_state WHERE log = name ORDER BY revision DESC LIMIT 1;
    IF NOT FOUND OR state.server <> mercure_server() THEN
        RETURN;
    END IF;
    due := EXISTS (SELECT FROM mercure_outbox WHERE log = name);
    FOR l IN 1..2 LOOP
        EXIT WHEN due OR max_age_ms = 0;
        SELECT at INTO r FROM mercure_records WHERE log = name AND lane = l AND seq > state.dropped[l] ORDER BY seq LIMIT 1;
        due := FOUND AND r.at < clock_timestamp() - max_age_ms * interval '1 ms';
    END LOOP;
    found_seq := coalesce((SELECT seq FROM mercure_records WHERE id = wanted AND log = name ORDER BY seq LIMIT 1), 0);
    IF after < state.head THEN
        FOR r IN
            (SELECT * FROM mercure_records WHERE log = name AND lane = 1 AND seq > greatest(after, state.dropped[1]) ORDER BY seq LIMIT max_count)
            UNION ALL
            (SELECT * FROM mercure_records WHERE log = name AND lane = 2 AND seq > greatest(after, state.dropped[2]) ORDER BY seq LIMIT max_count)
            ORDER BY seq LIMIT max_count
        LOOP
            EXIT WHEN max_bytes <= 0;
            max_bytes := max_bytes - octet_length(r.data);
            seqs := seqs || r.seq;
            lanes := lanes || r.lane;
            ids := ids || coalesce(r.id, '');
            datas := datas || r.data;
        END LOOP;
    END IF;
    RETURN NEXT;
END $$;
