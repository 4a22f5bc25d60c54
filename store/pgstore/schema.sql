-- Creates the tables and functions of pgstore, or brings them up to date. It is one
-- statement, may be run any number of times, even while nodes are running, and changes no
-- record. It works in the first schema of the search path that has the tables, or else
-- in the current one. docs/formats.md describes the versions.
--
-- A lane is a retention class. In the lane column and as an array index, 1 is for updates,
-- 2 for presence records and 3 for current values. A value's id is a zero byte and its key.
-- When a record sets or removes a value, its id arrives with a prefix, in the outbox too:
-- a zero byte, + or -, and the key. If a record must be left out when it is a repeat, its id
-- arrives with a zero byte after it. Lane 4 has one row, whose data is the log's saved retention.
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
        server    text     NOT NULL, -- a mercure_fingerprint, and then the secret of the announcements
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
IF edition > 3 THEN
    PERFORM set_config('search_path', caller_path, true);
    RETURN;
END IF;

CREATE OR REPLACE FUNCTION mercure_edition() RETURNS integer LANGUAGE sql AS 'SELECT 3';

-- PART 1: THE CURRENT EDITION. Nodes call mercure_commit and mercure_fetch.
--
-- These functions take their search path from the caller, which sets it to their own
-- schema. So they still use their own tables if the schema is copied or renamed. Their
-- signatures name no table, because the restore of an older dump could not then drop that table.
--
-- A retention is an array of the limits of mercure.Retention: Count, Bytes, Age in milliseconds (0 for no limit), Values and ValueBytes.
-- The one that a node passes applies if the log has none saved, or if use_saved is false.
--
-- A state array has: 1 if the outbox or the retention has work left and otherwise 0, the epoch, the head,
-- the last sequence number dropped from each of the three lanes, and the ancestors.
--
-- Each statement that runs in every commit has a noticeable cost, so what is seldom needed is behind a condition.
--
-- The tables must be locked before a snapshot is taken. pg_repack, TRUNCATE and ALTER TABLE
-- replace a table's rows with ones that an earlier snapshot cannot see.

-- Returns a fingerprint of the server, a database and a transaction. A row of mercure_state
-- stores the fingerprint of the transaction that wrote it. The stored one no longer matches
-- after a restart or a failover, in a copy of the database, or once the row has been
-- restored, which are the moments when a log can go back in time.
CREATE OR REPLACE FUNCTION mercure_fingerprint(database_id oid, writer text) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), database_id, writer)
$$;

-- Returns that fingerprint for the current database.
CREATE OR REPLACE FUNCTION mercure_seal(writer text) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT mercure_fingerprint(oid, writer) FROM pg_database WHERE datname = current_database()
$$;

-- Returns a log's newest row of mercure_state, or no row if it has none or the records contradict it. sealed is true if
-- the row's fingerprint still matches. The planner inlines this function into the query that calls it.
CREATE OR REPLACE FUNCTION mercure_newest_state(name text) RETURNS TABLE (
    revision bigint, server text, epoch bigint, head bigint, ancestors bigint[], counts bigint[], sizes bigint[], dropped bigint[],
    sealed boolean, has_outbox boolean, saved_retention bigint[]
) LANGUAGE sql STABLE AS $$
    SELECT revision, server, epoch, head, ancestors, counts, sizes, dropped,
        starts_with(server || ' ', mercure_fingerprint((SELECT oid FROM pg_database WHERE datname = current_database()), writer::text) || ' '),
        EXISTS (SELECT FROM mercure_outbox WHERE log = name),
        (SELECT string_to_array(encode(data, 'escape'), ' ')::bigint[] FROM mercure_records WHERE log = name AND lane = 4 AND seq = 0)
    FROM (SELECT *, xmin AS writer FROM mercure_state WHERE log = name ORDER BY revision DESC LIMIT 1) AS s
    -- The last record must be at the head, unless it was dropped. With "lane IN (1, 2)" the plan may walk the whole log.
    WHERE head = greatest(dropped[1], dropped[2],
        (SELECT seq FROM mercure_records WHERE log = name AND lane = 1 AND seq >= s.head ORDER BY seq DESC LIMIT 1),
        (SELECT seq FROM mercure_records WHERE log = name AND lane = 2 AND seq >= s.head ORDER BY seq DESC LIMIT 1))
$$;

-- Called when rows that must exist are not there. Raises an error if they may only be hidden.
CREATE OR REPLACE FUNCTION mercure_check_not_hidden(table_name text) RETURNS void LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF row_security_active(table_name) THEN
        RAISE 'rows of % are missing, and row-level security may be hiding them; give the role % a policy for all of its rows', table_name, current_user
            USING ERRCODE = 'object_not_in_prerequisite_state';
    END IF;
END $$;

-- Works out the state of a log from its records, of which a new log has none. It deletes no record.
-- Whatever is missing between them, a node reports as a gap.
CREATE OR REPLACE FUNCTION mercure_recount(name text, OUT head bigint, OUT counts bigint[], OUT sizes bigint[], OUT dropped bigint[], OUT retention bigint[])
LANGUAGE plpgsql AS $$
DECLARE
    r record;
BEGIN
    IF EXISTS (SELECT FROM mercure_state WHERE log = name) THEN
        PERFORM mercure_check_not_hidden('mercure_records');
    END IF;
    head := coalesce((SELECT max(seq) FROM mercure_records WHERE log = name), 0);
    -- mercure_newest_state looks for the last record. If only its value is left, that is a copy of it.
    INSERT INTO mercure_records SELECT log, 1, seq, at, NULL, data FROM mercure_records WHERE log = name AND lane = 3 AND seq = head
        ON CONFLICT DO NOTHING;
    retention := (SELECT string_to_array(encode(data, 'escape'), ' ')::bigint[] FROM mercure_records WHERE log = name AND lane = 4);
    counts := '{0,0,0}';
    sizes := '{0,0,0}';
    dropped := '{0,0,0}';
    FOR r IN SELECT lane, count(*) AS n, sum(octet_length(data)) AS size, min(seq) AS first FROM mercure_records WHERE log = name AND lane < 4 GROUP BY lane LOOP
        counts[r.lane] := r.n;
        sizes[r.lane] := r.size;
        IF r.lane = 1 THEN
            dropped[1] := r.first - 1;
        END IF;
    END LOOP;
END $$;

-- Removes the oldest rows from the outbox, up to 1,000 or 8 MiB, and returns them. more is true if some are left.
CREATE OR REPLACE FUNCTION mercure_drain(name text, OUT ids bytea[], OUT datas bytea[], OUT more boolean) LANGUAGE plpgsql AS $$
DECLARE
    r record;
    size bigint := 0;
BEGIN
    ids := '{}';
    datas := '{}';
    more := false;
    FOR r IN SELECT number, id, data FROM mercure_outbox WHERE log = name ORDER BY number LIMIT 1001 LOOP
        more := cardinality(ids) >= 1000 OR size >= 8388608;
        EXIT WHEN more;
        DELETE FROM mercure_outbox WHERE log = name AND number = r.number;
        IF NOT FOUND THEN
            PERFORM mercure_check_not_hidden('mercure_outbox');
            CONTINUE;
        END IF;
        ids := array_append(ids, r.id);
        datas := array_append(datas, r.data);
        size := size + octet_length(r.data);
    END LOOP;
END $$;

-- Returns a record's id without the marks before and after it, or null if it has no id.
CREATE OR REPLACE FUNCTION mercure_own_id(id bytea) RETURNS bytea LANGUAGE sql IMMUTABLE AS $$
    SELECT nullif(btrim(CASE WHEN substr(id, 1, 1) = decode('00', 'hex') THEN substr(id, 35) ELSE id END, decode('00', 'hex')), '')
$$;

-- Leaves out of the arrays each record that is a repeat and is marked to be left out. repeats lists those that come
-- after the first from_outbox, by their numbers from 1 after those, each followed by a comma.
CREATE OR REPLACE FUNCTION mercure_skip_repeats(
    name text, max_age_ms bigint, from_outbox integer, INOUT lanes integer[], INOUT ids bytea[], INOUT datas bytea[], OUT repeats text
) LANGUAGE plpgsql AS $$
BEGIN
    SELECT coalesce(array_agg(lane ORDER BY n) FILTER (WHERE NOT is_repeat), '{}'), coalesce(array_agg(marked_id ORDER BY n) FILTER (WHERE NOT is_repeat), '{}'),
        coalesce(array_agg(data ORDER BY n) FILTER (WHERE NOT is_repeat), '{}'), string_agg(n - from_outbox || ',', '' ORDER BY n) FILTER (WHERE is_repeat AND n > from_outbox)
    INTO lanes, ids, datas, repeats FROM (
        SELECT *, substr(marked_id, length(marked_id)) = decode('00', 'hex') AND (
            n > min(n) OVER (PARTITION BY mercure_own_id(marked_id))
            OR (SELECT true FROM mercure_records r WHERE r.id = mercure_own_id(marked_id) AND r.log = name
                AND (max_age_ms = 0 OR r.at >= clock_timestamp() - max_age_ms * interval '1 ms') ORDER BY r.seq LIMIT 1) IS TRUE) AS is_repeat
        FROM unnest(lanes, ids, datas) WITH ORDINALITY AS u(lane, marked_id, data, n)
    ) AS judged;
END $$;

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

-- Inserts records after the head, and sets or removes their values. The arrays are updated as in mercure_state.
CREATE OR REPLACE FUNCTION mercure_insert(
    name text, lanes integer[], ids bytea[], datas bytea[], INOUT head bigint, INOUT counts bigint[], INOUT sizes bigint[]
) LANGUAGE plpgsql AS $$
DECLARE
    i integer := 0;
    content bytea;
    growth record;
BEGIN
    INSERT INTO mercure_records
    SELECT name, u.lane, head + u.n, clock_timestamp(), mercure_own_id(u.id), u.data
    FROM unnest(lanes, ids, datas) WITH ORDINALITY AS u(lane, id, data, n);
    FOREACH content IN ARRAY datas LOOP
        i := i + 1;
        head := head + 1;
        counts[lanes[i]] := counts[lanes[i]] + 1;
        sizes[lanes[i]] := sizes[lanes[i]] + octet_length(content);
        IF substr(ids[i], 1, 1) = decode('00', 'hex') THEN
            growth := mercure_retain(name, head, ids[i], content);
            counts[3] := counts[3] + growth.count;
            sizes[3] := sizes[3] + growth.size;
        END IF;
    END LOOP;
END $$;

-- Returns whether a lane is over the retention's count or size. The last record of a lane never is.
CREATE OR REPLACE FUNCTION mercure_is_over(retention bigint[], lane integer, count bigint, size bigint) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT count > 1 AND CASE WHEN lane = 3
        THEN count > retention[4] OR size > retention[5]
        ELSE count > retention[1] OR size > retention[2] END
$$;

-- Trims the history, or in lane 3 evicts values: deletes a lane's oldest records while the retention does not
-- allow them. It stops after most_rows or most_bytes, and then sets more.
CREATE OR REPLACE FUNCTION mercure_trim(
    name text, retention bigint[], which_lane integer, most_rows bigint, most_bytes bigint,
    INOUT count bigint, INOUT size bigint, INOUT dropped bigint, OUT more boolean
) LANGUAGE plpgsql AS $$
DECLARE
    dropped_before CONSTANT bigint := dropped;
    max_age_ms CONSTANT bigint := CASE WHEN which_lane = 3 THEN 0 ELSE retention[3] END;
    r record;
BEGIN
    more := false;
    FOR r IN SELECT seq, at, octet_length(data) AS bytes FROM mercure_records WHERE log = name AND lane = which_lane AND seq > dropped_before ORDER BY seq LOOP
        EXIT WHEN NOT mercure_is_over(retention, which_lane, count, size) AND (max_age_ms = 0 OR r.at >= clock_timestamp() - max_age_ms * interval '1 ms');
        more := most_rows <= 0 OR most_bytes <= 0;
        EXIT WHEN more;
        most_rows := most_rows - 1;
        most_bytes := most_bytes - r.bytes;
        count := count - 1;
        size := size - r.bytes;
        dropped := r.seq;
    END LOOP;
    IF dropped > dropped_before THEN
        DELETE FROM mercure_records WHERE log = name AND lane = which_lane AND seq > dropped_before AND seq <= dropped;
    END IF;
END $$;

-- Waits for a log's write lock. The caller's lock_timeout is for the application's locks, and not for its turn among the nodes.
CREATE OR REPLACE FUNCTION mercure_await_lock(name text) RETURNS void LANGUAGE sql SET lock_timeout = 0 AS $$
    SELECT pg_advisory_xact_lock(hashtext('mercure'), hashtext(name))
$$;

-- Saves a retention with a log, as its numbers with spaces between them, unless it has one and replace is false. Returns the one that it had.
CREATE OR REPLACE FUNCTION mercure_save_retention(name text, retention text, replace boolean) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    previous text;
BEGIN
    PERFORM mercure_await_lock(name);
    LOCK TABLE mercure_records IN ACCESS SHARE MODE;
    previous := (SELECT encode(data, 'escape') FROM mercure_records WHERE log = name AND lane = 4);
    IF previous IS NULL OR replace AND previous <> retention THEN
        DELETE FROM mercure_records WHERE log = name AND lane = 4;
        INSERT INTO mercure_records VALUES (name, 4, 0, clock_timestamp(), NULL, decode(retention, 'escape'));
    END IF;
    RETURN previous;
END $$;

-- Returns the announcement of a log's state array, which has the commit's encrypted records unless ciphertext is null.
CREATE OR REPLACE FUNCTION mercure_announcement(state bigint[], secret text, ciphertext text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    header CONSTANT text := concat_ws(' ', state[2], state[3], 1, state[4], state[5], state[6]);
BEGIN
    RETURN CASE WHEN ciphertext <> '' AND secret <> ''
        THEN concat_ws(' ', header, encode(sha256(convert_to(concat(secret, header, left(ciphertext, 32), secret), 'UTF8')), 'hex'), ciphertext)
        ELSE concat_ws(' ', state[2], state[3]) END;
END $$;

-- Appends the outbox and then the given records, applies the retention, and returns the state array, the secret, and
-- which of the given records were left out as repeats. It does a bounded amount of work. state is null if it did not get as far as the given records, and it must then
-- be called again.
--
-- new_epoch and new_secret are random, and are used if the log needs them. ciphertext has the records that the caller
-- expects this call to append: expected_outbox, and then its own. It is announced only if that proves right.
CREATE OR REPLACE FUNCTION mercure_commit(
    name text, retention bigint[], new_epoch bigint, new_secret text, lanes integer[], ids bytea[], datas bytea[],
    announce boolean, ciphertext text, expected_outbox bytea[], use_saved boolean DEFAULT true, OUT state bigint[], OUT secret text, OUT repeats text
) LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    s record; -- a row of mercure_newest_state, which becomes the next state
    step record; -- the result of the latest step
    changed boolean; -- whether s differs from what is stored
    more boolean;
    postponed boolean;
    old_sizes bigint[];
    from_outbox integer := 0;
    id bytea;
    ignored text;
BEGIN
    -- The lock is held until the commit. So sequence numbers become visible in order and with none left out.
    IF NOT pg_try_advisory_xact_lock(hashtext('mercure'), hashtext(name)) THEN
        PERFORM mercure_await_lock(name);
    END IF;
    LOCK TABLE mercure_state, mercure_records, mercure_outbox IN ACCESS SHARE MODE;
    IF current_setting('synchronous_commit') = 'off' THEN
        SET LOCAL synchronous_commit = on;
    END IF;

    SELECT * INTO s FROM mercure_newest_state(name);
    IF s.sealed THEN
        secret := coalesce(nullif(split_part(s.server, ' ', 4), ''), new_secret);
    ELSE
        IF FOUND THEN
            s.ancestors := (ARRAY[s.epoch, s.head] || s.ancestors)[1:32];
        ELSE
            SELECT 0, '{}', true, * INTO s.revision, s.ancestors, s.has_outbox, s.head, s.counts, s.sizes, s.dropped, s.saved_retention FROM mercure_recount(name);
        END IF;
        s.epoch := new_epoch;
        s.server := mercure_seal('');
        secret := new_secret;
        changed := true;
    END IF;
    IF s.counts[3] IS NULL THEN -- as edition 1 wrote it
        s.counts[3] := 0;
        s.sizes[3] := 0;
        s.dropped[3] := 0;
    END IF;

    retention := coalesce(CASE WHEN use_saved THEN s.saved_retention END, retention);

    -- New records must not overtake any transaction that has committed.
    IF s.has_outbox OR cardinality(expected_outbox) > 0 THEN
        step := mercure_drain(name);
        more := step.more;
        postponed := more AND cardinality(datas) > 0;
        IF postponed OR step.datas IS DISTINCT FROM expected_outbox THEN
            ciphertext := NULL;
        END IF;
        from_outbox := cardinality(step.datas);
        lanes := array_fill(1, ARRAY[from_outbox]) || CASE WHEN NOT postponed THEN lanes END;
        ids := step.ids || CASE WHEN NOT postponed THEN ids END;
        datas := step.datas || CASE WHEN NOT postponed THEN datas END;
    END IF;

    FOREACH id IN ARRAY ids LOOP
        CONTINUE WHEN substr(id, length(id)) <> decode('00', 'hex');
        step := mercure_skip_repeats(name, retention[3], from_outbox, lanes, ids, datas);
        ciphertext := CASE WHEN cardinality(step.ids) = cardinality(ids) THEN ciphertext END;
        lanes := step.lanes;
        ids := step.ids;
        datas := step.datas;
        repeats := step.repeats;
        EXIT;
    END LOOP;

    old_sizes := s.sizes;
    IF cardinality(datas) > 0 THEN
        step := mercure_insert(name, lanes, ids, datas, s.head, s.counts, s.sizes);
        s.head := step.head;
        s.counts := step.counts;
        s.sizes := step.sizes;
        changed := true;
    END IF;

    FOR l IN 1..3 LOOP
        CONTINUE WHEN NOT (mercure_is_over(retention, l, s.counts[l], s.sizes[l]) OR l < 3 AND s.counts[l] > 0 AND retention[3] > 0);
        -- Values are evicted only by a commit that sets or removes one.
        CONTINUE WHEN l = 3 AND NOT EXISTS (SELECT FROM unnest(ids) AS marked WHERE substr(marked, 1, 1) = decode('00', 'hex'));
        -- A commit drops at most 1,000 records or 8 MiB more than it appends.
        step := mercure_trim(name, retention, l, 1000 + cardinality(datas), 8388608 + greatest(s.sizes[l] - old_sizes[l], 0), s.counts[l], s.sizes[l], s.dropped[l]);
        changed := changed OR step.count < s.counts[l];
        more := more OR step.more AND l < 3;
        s.counts[l] := step.count;
        s.sizes[l] := step.size;
        s.dropped[l] := step.dropped;
    END LOOP;

    state := ARRAY[(more IS TRUE)::int, s.epoch, s.head] || s.dropped || s.ancestors;
    IF changed THEN
        IF s.sealed THEN
            DELETE FROM mercure_state WHERE log = name AND revision = s.revision;
        ELSE
            DELETE FROM mercure_state WHERE log = name;
        END IF;
        -- The fingerprint ends in this transaction, as the row's xmin shows it. RETURNING makes this fail if row-level security hides the row.
        INSERT INTO mercure_state
        VALUES (name, s.revision + 1, concat_ws(' ', split_part(s.server, ' ', 1), split_part(s.server, ' ', 2), txid_current() % 4294967296, secret),
            s.epoch, s.head, s.ancestors, s.counts, s.sizes, s.dropped)
        RETURNING revision INTO s.revision;
        IF announce THEN
            ignored := pg_notify('mercure', name || ' ' || mercure_announcement(state, secret, ciphertext));
            SET LOCAL lock_timeout = 0; -- the commit waits for its turn among all transactions that notify
        END IF;
    ELSE
        secret := split_part(s.server, ' ', 4);
    END IF;
    IF postponed THEN
        state := NULL;
    END IF;
END $$;

-- Reads a range, of the log or of its values, and looks up the id wanted. It is STABLE, so all of it sees one
-- snapshot, and the caller must lock the tables first. It returns no row if mercure_commit must run first, to
-- create the log or start a new epoch.
--
-- The first row has lane 0, the sequence number of the record with the id, the secret as its data, and the state array.
-- Rows with lane -1 have the data of the first few small rows in the outbox. Each other row is a record.
CREATE OR REPLACE FUNCTION mercure_fetch(name text, retention bigint[], after bigint, most_rows integer, most_bytes bigint, wanted bytea, of_values boolean,
    use_saved boolean DEFAULT true)
RETURNS TABLE (lane integer, seq bigint, id bytea, data bytea, state bigint[])
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    s record;
    r record;
    more boolean;
BEGIN
    SELECT * INTO s FROM mercure_newest_state(name);
    IF s.sealed IS NOT TRUE THEN
        RETURN;
    END IF;
    retention := coalesce(CASE WHEN use_saved THEN s.saved_retention END, retention);
    IF of_values AND s.counts[3] > 0 THEN
        IF NOT EXISTS (SELECT FROM mercure_records WHERE log = name AND lane = 3) THEN
            PERFORM mercure_check_not_hidden('mercure_records');
        END IF;
    END IF;
    more := s.has_outbox OR mercure_is_over(retention, 1, s.counts[1], s.sizes[1]) OR mercure_is_over(retention, 2, s.counts[2], s.sizes[2]);
    FOR l IN 1..2 LOOP
        EXIT WHEN more OR retention[3] = 0;
        SELECT at INTO r FROM mercure_records WHERE log = name AND lane = l AND seq > s.dropped[l] ORDER BY seq LIMIT 1;
        more := FOUND AND r.at < clock_timestamp() - retention[3] * interval '1 ms';
    END LOOP;
    lane := 0;
    seq := 0;
    data := convert_to(split_part(s.server, ' ', 4), 'UTF8');
    state := ARRAY[more::int, s.epoch, s.head, s.dropped[1], s.dropped[2], coalesce(s.dropped[3], 0)] || s.ancestors;
    IF wanted IS NOT NULL THEN
        seq := coalesce((SELECT seq FROM mercure_records WHERE id = wanted AND log = name ORDER BY seq LIMIT 1), 0);
    END IF;
    RETURN NEXT;
    IF s.has_outbox THEN
        RETURN QUERY SELECT -1, number, NULL::bytea, data, NULL::bigint[] FROM (
            SELECT number, data FROM mercure_outbox WHERE log = name ORDER BY number LIMIT 32
        ) AS oldest WHERE octet_length(data) < 6000 ORDER BY number;
    END IF;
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

-- PART 2: PUBLISHING FROM SQL. Applications call mercure_publish. docs/formats.md describes the record that it makes.

CREATE OR REPLACE FUNCTION mercure_uvarint(n integer) RETURNS bytea LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF n < 128 THEN
        RETURN set_byte(decode('00', 'hex'), 0, n);
    END IF;
    RETURN set_byte(decode('00', 'hex'), 0, n % 128 + 128) || mercure_uvarint(n / 128);
END $$;

CREATE OR REPLACE FUNCTION mercure_encode_text(content text) RETURNS bytea LANGUAGE plpgsql STABLE AS $$
DECLARE
    utf8 CONSTANT bytea := convert_to(content, 'UTF8');
BEGIN
    RETURN mercure_uvarint(length(utf8)) || utf8;
END $$;

-- Returns whether a topic, read as a browser reads a link at /.well-known/mercure, leads there or below it on any host.
-- Unlike Publish, it does not check that the host is valid.
CREATE OR REPLACE FUNCTION mercure_is_under_hub_path(topic text) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    hub CONSTANT text := '/.well-known/mercure';
    path text := regexp_replace(topic COLLATE "C", E'^[\\x01- ]+|[\\x01- ]*$|[\t\n\r]|[?#].*', '', 'g');
    scheme CONSTANT text := lower(substring(path COLLATE "C" FROM '^([A-Za-z][A-Za-z0-9+.-]*):') COLLATE "C");
    segments text[] := '{}';
    part text;
BEGIN
    path := substr(path, coalesce(length(scheme) + 2, 1));
    IF path = '' AND coalesce(scheme, 'http') = 'http' THEN
        path := hub;
    ELSIF path !~ 'mercure|%' THEN
        RETURN false;
    END IF;
    IF coalesce(scheme, 'http') IN ('http', 'https', 'ws', 'wss', 'ftp', 'file') THEN
        path := replace(path, chr(92), '/');
    END IF;
    path := CASE
        WHEN scheme IN ('https', 'ws', 'wss', 'ftp') OR coalesce(scheme, 'http') = 'http' AND path LIKE '//%' THEN regexp_replace(path, '^/*[^/]*', '')
        WHEN path LIKE '//%' THEN regexp_replace(path, '^//[^/]*', '')
        WHEN path LIKE '/%' THEN path
        WHEN coalesce(scheme, 'http') = 'http' THEN '/.well-known/' || path
        WHEN scheme = 'file' THEN '/' || path
        ELSE '' END;
    FOREACH part IN ARRAY regexp_split_to_array('.-ceklmnoruw', '') LOOP
        path := regexp_replace(path COLLATE "C", '%' || to_hex(ascii(part)), part, 'gi');
    END LOOP;
    FOREACH part IN ARRAY (string_to_array(path, '/'))[2:] LOOP
        segments := CASE part WHEN '..' THEN segments[:cardinality(segments) - 1] WHEN '.' THEN segments ELSE segments || part END;
    END LOOP;
    path := '/' || array_to_string(segments, '/') || CASE WHEN part IN ('.', '..') THEN '/' ELSE '' END;
    RETURN starts_with(path, hub || '/') OR path = hub AND strpos(topic, hub) > 0;
END $$;

-- Publishes an update if and only if the caller's transaction commits, and returns its id. It refuses what Publish refuses
-- on a hub with the default settings. It cannot know a hub's own settings, so it marks the record, and each node checks it again.
CREATE OR REPLACE FUNCTION mercure_publish(
    topic text, data text, private boolean, type text DEFAULT '', alternates text[] DEFAULT '{}', retain boolean DEFAULT false,
    idempotency_key text DEFAULT '', log text DEFAULT 'default'
) RETURNS text LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    zero CONSTANT bytea := decode('00', 'hex');
    flags integer := 8 + private::int + 4 * retain::int;
    size bigint;
    problem text;
    name text;
    update_id text;
    marked_id bytea;
    encoded_alternates bytea := '';
BEGIN
    type := coalesce(type, '');
    alternates := coalesce(alternates, '{}');
    idempotency_key := coalesce(idempotency_key, '');
    size := length(convert_to(data || type, 'UTF8'));
    problem := CASE
        WHEN private IS NULL THEN 'private is null; pass true or false'
        WHEN retain IS NULL THEN 'retain is null; pass true or false'
        WHEN data IS NULL THEN 'the data is null; pass an empty string if there is none'
        WHEN log IS NULL OR log COLLATE "C" !~ '^[A-Za-z0-9_.-]{1,64}$' THEN 'the name of the log must be at most 64 letters, digits, "_", "." and "-"'
        WHEN array_ndims(alternates) > 1 THEN 'the alternates have more than one dimension'
        WHEN cardinality(alternates) >= 1000 THEN 'the number of topics is over the limit of 1000 (Limits.Topics)'
        WHEN length(convert_to(type, 'UTF8')) > 1024 THEN 'the length of the type is over the limit of 1024 (Limits.IDBytes)'
        WHEN length(convert_to(idempotency_key, 'UTF8')) > 1024 THEN 'the length of the idempotency key is over the limit of 1024 (Limits.IDBytes)'
        WHEN type COLLATE "C" = 'mercure' THEN 'the type "mercure" is reserved'
        WHEN type COLLATE "C" ~ E'[\r\n]' THEN 'the type holds a line break'
        WHEN idempotency_key COLLATE "C" ~ E'[\\x01-\\x1f\\x7f]' THEN 'the idempotency key holds a control character'
        END;
    IF problem IS NULL THEN
        FOREACH name IN ARRAY ARRAY[topic] || alternates LOOP
            size := size + length(convert_to(name, 'UTF8'));
            problem := CASE
                WHEN name IS NULL OR octet_length(name) = 0 THEN 'a topic is null or empty'
                WHEN length(convert_to(name, 'UTF8')) > 4096 THEN 'the length of a topic is over the limit of 4096 (Limits.TopicBytes)'
                WHEN name COLLATE "C" = '*' THEN 'the topic "*" is reserved'
                WHEN mercure_is_under_hub_path(name COLLATE "C") THEN 'the topic ' || to_json(name) || ' is reserved: it is under the hub''s path'
                WHEN size > 1048576 THEN 'the update''s size is over the limit of 1048576 (Limits.UpdateBytes)'
                END;
            EXIT WHEN problem IS NOT NULL;
        END LOOP;
    END IF;
    IF problem IS NOT NULL THEN
        RAISE 'mercure_publish: %', problem USING ERRCODE = 'invalid_parameter_value';
    END IF;

    IF octet_length(idempotency_key) = 0 THEN
        update_id := 'urn:uuid:' || gen_random_uuid();
        marked_id := convert_to(update_id, 'UTF8');
        flags := flags + 2;
    ELSE
        update_id := 'urn:mercure:key:' || left(encode(sha256(sha256(convert_to(topic, 'UTF8')) || convert_to(idempotency_key, 'UTF8')), 'hex'), 32);
        marked_id := convert_to(update_id, 'UTF8') || zero;
    END IF;
    IF retain THEN
        marked_id := zero || convert_to(CASE octet_length(data) WHEN 0 THEN '-' ELSE '+' END || left(encode(sha256(convert_to(topic, 'UTF8')), 'hex'), 32), 'UTF8') || marked_id;
    END IF;
    FOREACH name IN ARRAY alternates LOOP
        encoded_alternates := encoded_alternates || mercure_encode_text(name);
    END LOOP;
    INSERT INTO mercure_outbox (log, id, data) VALUES (mercure_publish.log, marked_id,
        set_byte(decode('01010000', 'hex'), 2, flags) -- the version, the kind, the flags and the retry
        || mercure_encode_text(update_id) || mercure_encode_text(type) || mercure_encode_text(topic) || mercure_encode_text(mercure_publish.data) || zero -- no note
        || mercure_uvarint(cardinality(alternates)) || encoded_alternates || zero); -- no targets
    RETURN update_id;
END $$;

-- PART 3: WHAT NODES OF EARLIER EDITIONS CALL.
--
-- Nodes of edition 2 call mercure_append and mercure_look. They also check that mercure_seal, mercure_load,
-- mercure_own_id and mercure_retain exist, and that the source of mercure_write names mercure_append.

CREATE OR REPLACE FUNCTION mercure_load(name text, OUT newest bigint, OUT sealed boolean) LANGUAGE sql STABLE AS $$
    SELECT max(revision), coalesce(bool_or(sealed), false) FROM mercure_newest_state(name)
$$;

CREATE OR REPLACE FUNCTION mercure_append(
    name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint,
    lanes integer[], ids bytea[], datas bytea[], most_rows bigint, most_bytes bigint, announce boolean,
    max_values bigint, max_value_bytes bigint
) RETURNS bigint[] LANGUAGE plpgsql AS $$
DECLARE
    retention CONSTANT bigint[] := ARRAY[max_count, max_bytes, max_age_ms, max_values, max_value_bytes];
BEGIN
    RETURN (mercure_commit(name, retention, spare_epoch, '', coalesce(lanes, '{}'), coalesce(ids, '{}'), coalesce(datas, '{}'), announce, NULL, '{}', false)).state;
END $$;

CREATE OR REPLACE FUNCTION mercure_look(
    name text, max_count bigint, max_bytes bigint, max_age_ms bigint, after bigint, most_rows integer, most_bytes bigint, wanted bytea,
    of_values boolean
) RETURNS TABLE (lane integer, seq bigint, id bytea, data bytea, facts bigint[]) LANGUAGE plpgsql AS $$
DECLARE
    retention CONSTANT bigint[] := ARRAY[max_count, max_bytes, max_age_ms];
BEGIN
    LOCK TABLE mercure_state, mercure_records, mercure_outbox IN ACCESS SHARE MODE;
    RETURN QUERY SELECT * FROM mercure_fetch(name, retention, after, most_rows, most_bytes, wanted, of_values, false) AS f WHERE f.lane >= 0;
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
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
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
        AND p.proname IN ('mercure_edition', 'mercure_seal', 'mercure_load', 'mercure_check_not_hidden', 'mercure_recount', 'mercure_drain', 'mercure_own_id',
            'mercure_retain', 'mercure_insert', 'mercure_is_over', 'mercure_trim', 'mercure_await_lock', 'mercure_announcement', 'mercure_fingerprint', 'mercure_newest_state', 'mercure_commit', 'mercure_fetch',
            'mercure_skip_repeats', 'mercure_save_retention', 'mercure_uvarint', 'mercure_encode_text', 'mercure_is_under_hub_path', 'mercure_publish',
            'mercure_append', 'mercure_look', 'mercure_write', 'mercure_read')
LOOP
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', routine.name);
    IF routine.proowner <> routine.relowner AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        EXECUTE format('ALTER FUNCTION %s OWNER TO %s', routine.name, routine.relowner::regrole);
    END IF;
END LOOP;

PERFORM set_config('search_path', caller_path, true);
END $migration$;
