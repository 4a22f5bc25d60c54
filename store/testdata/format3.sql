SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.mercure_announcement(state bigint[], secret text, ciphertext text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    header CONSTANT text := concat_ws(' ', state[2], state[3], 1, state[4], state[5], state[6]);
BEGIN
    RETURN CASE WHEN ciphertext <> '' AND secret <> ''
        THEN concat_ws(' ', header, encode(sha256(convert_to(concat(secret, header, left(ciphertext, 32), secret), 'UTF8')), 'hex'), ciphertext)
        ELSE concat_ws(' ', state[2], state[3]) END;
END $$;
CREATE FUNCTION public.mercure_append(name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint, lanes integer[], ids bytea[], datas bytea[], most_rows bigint, most_bytes bigint, announce boolean, max_values bigint, max_value_bytes bigint) RETURNS bigint[]
    LANGUAGE plpgsql
    AS $$
DECLARE
    retention CONSTANT bigint[] := ARRAY[max_count, max_bytes, max_age_ms, max_values, max_value_bytes];
BEGIN
    RETURN (mercure_commit(name, retention, spare_epoch, '', coalesce(lanes, '{}'), coalesce(ids, '{}'), coalesce(datas, '{}'), announce, NULL, '{}', false)).state;
END $$;
CREATE FUNCTION public.mercure_await_lock(name text) RETURNS void
    LANGUAGE sql
    SET lock_timeout TO '0'
    AS $$
    SELECT pg_advisory_xact_lock(hashtext('mercure'), hashtext(name))
$$;
CREATE FUNCTION public.mercure_check_not_hidden(table_name text) RETURNS void
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF row_security_active(table_name) THEN
        RAISE 'rows of % are missing, and row-level security may be hiding them; give the role % a policy for all of its rows', table_name, current_user
            USING ERRCODE = 'object_not_in_prerequisite_state';
    END IF;
END $$;
CREATE FUNCTION public.mercure_commit(name text, retention bigint[], new_epoch bigint, new_secret text, lanes integer[], ids bytea[], datas bytea[], announce boolean, ciphertext text, expected_outbox bytea[], use_saved boolean DEFAULT true, OUT state bigint[], OUT secret text, OUT repeats text) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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
CREATE FUNCTION public.mercure_drain(name text, OUT ids bytea[], OUT datas bytea[], OUT more boolean) RETURNS record
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_edition() RETURNS integer
    LANGUAGE sql
    AS $$SELECT 3$$;
CREATE FUNCTION public.mercure_encode_text(content text) RETURNS bytea
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    utf8 CONSTANT bytea := convert_to(content, 'UTF8');
BEGIN
    RETURN mercure_uvarint(length(utf8)) || utf8;
END $$;
CREATE FUNCTION public.mercure_fetch(name text, retention bigint[], after bigint, most_rows integer, most_bytes bigint, wanted bytea, of_values boolean, use_saved boolean DEFAULT true) RETURNS TABLE(lane integer, seq bigint, id bytea, data bytea, state bigint[])
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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
CREATE FUNCTION public.mercure_fingerprint(database_id oid, writer text) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), database_id, writer)
$$;
CREATE FUNCTION public.mercure_insert(name text, lanes integer[], ids bytea[], datas bytea[], INOUT head bigint, INOUT counts bigint[], INOUT sizes bigint[]) RETURNS record
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_is_over(retention bigint[], lane integer, count bigint, size bigint) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT count > 1 AND CASE WHEN lane = 3
        THEN count > retention[4] OR size > retention[5]
        ELSE count > retention[1] OR size > retention[2] END
$$;
CREATE FUNCTION public.mercure_is_under_hub_path(topic text) RETURNS boolean
    LANGUAGE plpgsql IMMUTABLE
    AS $_$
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
END $_$;
CREATE FUNCTION public.mercure_load(name text, OUT newest bigint, OUT sealed boolean) RETURNS record
    LANGUAGE sql STABLE
    AS $$
    SELECT max(revision), coalesce(bool_or(sealed), false) FROM mercure_newest_state(name)
$$;
CREATE FUNCTION public.mercure_look(name text, max_count bigint, max_bytes bigint, max_age_ms bigint, after bigint, most_rows integer, most_bytes bigint, wanted bytea, of_values boolean) RETURNS TABLE(lane integer, seq bigint, id bytea, data bytea, facts bigint[])
    LANGUAGE plpgsql
    AS $$
DECLARE
    retention CONSTANT bigint[] := ARRAY[max_count, max_bytes, max_age_ms];
BEGIN
    LOCK TABLE mercure_state, mercure_records, mercure_outbox IN ACCESS SHARE MODE;
    RETURN QUERY SELECT * FROM mercure_fetch(name, retention, after, most_rows, most_bytes, wanted, of_values, false) AS f WHERE f.lane >= 0;
END $$;
CREATE FUNCTION public.mercure_newest_state(name text) RETURNS TABLE(revision bigint, server text, epoch bigint, head bigint, ancestors bigint[], counts bigint[], sizes bigint[], dropped bigint[], sealed boolean, has_outbox boolean, saved_retention bigint[])
    LANGUAGE sql STABLE
    AS $$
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
CREATE FUNCTION public.mercure_own_id(id bytea) RETURNS bytea
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT nullif(btrim(CASE WHEN substr(id, 1, 1) = decode('00', 'hex') THEN substr(id, 35) ELSE id END, decode('00', 'hex')), '')
$$;
CREATE FUNCTION public.mercure_publish(topic text, data text, private boolean, type text DEFAULT ''::text, alternates text[] DEFAULT '{}'::text[], retain boolean DEFAULT false, idempotency_key text DEFAULT ''::text, log text DEFAULT 'default'::text) RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'public', 'pg_temp'
    AS $_$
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
END $_$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.mercure_state (
    log text NOT NULL COLLATE pg_catalog."C",
    revision bigint NOT NULL,
    server text NOT NULL,
    epoch bigint NOT NULL,
    head bigint NOT NULL,
    ancestors bigint[] NOT NULL,
    counts bigint[] NOT NULL,
    sizes bigint[] NOT NULL,
    dropped bigint[] NOT NULL
);
CREATE FUNCTION public.mercure_read(name text, max_age_ms bigint, after bigint, max_count integer, max_bytes bigint, wanted bytea) RETURNS TABLE(state public.mercure_state, due boolean, found_seq bigint, seqs bigint[], lanes integer[], ids bytea[], datas bytea[])
    LANGUAGE plpgsql
    SET search_path TO 'public', 'pg_temp'
    AS $$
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
CREATE FUNCTION public.mercure_recount(name text, OUT head bigint, OUT counts bigint[], OUT sizes bigint[], OUT dropped bigint[], OUT retention bigint[]) RETURNS record
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_retain(name text, place bigint, marked_id bytea, content bytea, OUT count bigint, OUT size bigint) RETURNS record
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_save_retention(name text, retention text, replace boolean) RETURNS text
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_seal(writer text) RETURNS text
    LANGUAGE sql STABLE
    AS $$
    SELECT mercure_fingerprint(oid, writer) FROM pg_database WHERE datname = current_database()
$$;
CREATE FUNCTION public.mercure_skip_repeats(name text, max_age_ms bigint, from_outbox integer, INOUT lanes integer[], INOUT ids bytea[], INOUT datas bytea[], OUT repeats text) RETURNS record
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_trim(name text, retention bigint[], which_lane integer, most_rows bigint, most_bytes bigint, INOUT count bigint, INOUT size bigint, INOUT dropped bigint, OUT more boolean) RETURNS record
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.mercure_uvarint(n integer) RETURNS bytea
    LANGUAGE plpgsql IMMUTABLE
    AS $$
BEGIN
    IF n < 128 THEN
        RETURN set_byte(decode('00', 'hex'), 0, n);
    END IF;
    RETURN set_byte(decode('00', 'hex'), 0, n % 128 + 128) || mercure_uvarint(n / 128);
END $$;
CREATE FUNCTION public.mercure_write(name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint, lanes integer[], ids bytea[], datas bytea[]) RETURNS public.mercure_state
    LANGUAGE plpgsql
    SET search_path TO 'public', 'pg_temp'
    AS $$
DECLARE
    f bigint[];
    unlimited CONSTANT bigint := 9223372036854775807;
BEGIN
    WHILE f IS NULL LOOP
        f := mercure_append(name, spare_epoch, max_ancestors, max_count, max_bytes, max_age_ms, lanes, ids, datas, 1000, 8388608, true, unlimited, unlimited);
    END LOOP;
    RETURN ROW(name, NULL, NULL, f[2], f[3], f[7:], NULL, NULL, f[4:5])::mercure_state;
END $$;
CREATE TABLE public.mercure_format (
    version integer NOT NULL
);
CREATE TABLE public.mercure_outbox (
    log text NOT NULL COLLATE pg_catalog."C",
    number bigint NOT NULL,
    id bytea NOT NULL,
    data bytea NOT NULL
);
ALTER TABLE public.mercure_outbox ALTER COLUMN number ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.mercure_outbox_number_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.mercure_records (
    log text NOT NULL COLLATE pg_catalog."C",
    lane integer NOT NULL,
    seq bigint NOT NULL,
    at timestamp with time zone NOT NULL,
    id bytea,
    data bytea NOT NULL
);
INSERT INTO public.mercure_format VALUES (1);
INSERT INTO public.mercure_records VALUES ('default', 4, 0, '2026-12-24 12:47:03.452142+00', NULL, '\x35303030303020323638343335343536203020313030303030203637313038383634');
INSERT INTO public.mercure_records VALUES ('default', 1, 1, '2026-12-24 12:47:03.466284+00', '\x6669727374', '\x0101008094ebdc0305666972737404626f6f6b082f626f6f6b732f3104c3a90d0a0001072f6973626e2f3100');
INSERT INTO public.mercure_records VALUES ('default', 1, 2, '2026-12-24 12:47:03.467684+00', '\x7365636f6e64', '\x01010100067365636f6e6400082f626f6f6b732f320770726976617465000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 3, '2026-12-24 12:47:03.46893+00', '\x7468697264', '\x0101000005746869726400082f626f6f6b732f3308746172676574656400000103616e6e');
INSERT INTO public.mercure_records VALUES ('default', 1, 4, '2026-12-24 12:47:03.470382+00', NULL, '\x010200000000000003626f620000');
INSERT INTO public.mercure_records VALUES ('default', 1, 5, '2026-12-24 12:47:03.471159+00', '\x75726e3a756c69643a30314d414d3145445345394e4e575a51433746334d4535395436', '\x010106002375726e3a756c69643a30314d414d3145445345394e4e575a51433746334d453539543600042f762f61087265706c61636564000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 6, '2026-12-24 12:47:03.472396+00', '\x75726e3a756c69643a30314d414d31454453474a575046374653483331414b3559475a', '\x010106002375726e3a756c69643a30314d414d31454453474a575046374653483331414b3559475a00042f762f620772656d6f766564000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 7, '2026-12-24 12:47:03.47324+00', '\x75726e3a756c69643a30314d414d31454453473354564a445a33324e5a50305a304256', '\x010106002375726e3a756c69643a30314d414d31454453473354564a445a33324e5a50305a30425600042f762f610763757272656e74000000');
INSERT INTO public.mercure_records VALUES ('default', 3, 7, '2026-12-24 12:47:03.473387+00', '\x003336643830316130353034373864663331346536353730353161393238623430', '\x010106002375726e3a756c69643a30314d414d31454453473354564a445a33324e5a50305a30425600042f762f610763757272656e74000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 8, '2026-12-24 12:47:03.474056+00', '\x75726e3a756c69643a30314d414d31454453483138355433545154523954484e415758', '\x010106002375726e3a756c69643a30314d414d31454453483138355433545154523954484e41575800042f762f6200000000');
INSERT INTO public.mercure_records VALUES ('default', 2, 9, '2026-12-24 12:47:03.475858+00', '\x75726e3a756c69643a30314d414d314544534b41584a36534439303148455059344637', '\x010303002375726e3a756c69643a30314d414d314544534b41584a36534439303148455059344637005e2f2e77656c6c2d6b6e6f776e2f6d6572637572652f737562736372697074696f6e732f75726e253341756c696425334130314d414d314544534b3132374d33564d5739305043444a425a2f253246726f6f6d732532462537426964253744c5017b22406964223a222f2e77656c6c2d6b6e6f776e2f6d6572637572652f737562736372697074696f6e732f75726e253341756c696425334130314d414d314544534b3132374d33564d5739305043444a425a2f253246726f6f6d732532462537426964253744222c224074797065223a2268747470733a2f2f6d6572637572652e726f636b732f537562736372697074696f6e222c22746f706963223a222f726f6f6d732f7b69647d222c22616374697665223a747275652c227061796c6f6164223a317dcd017b226f70223a226a6f696e222c2266726f6d223a224842534350334a5849325a4c54575a4835444a334235534d4351222c2273756273223a5b7b226e6f6465223a224842534350334a5849325a4c54575a4835444a334235534d4351222c2273756273637269626572223a2275726e3a756c69643a30314d414d314544534b3132374d33564d5739305043444a425a222c227375626a656374223a22616e6e222c226b696e64223a322c2274657874223a222f726f6f6d732f7b69647d222c227061796c6f6164223a317d5d7d0000');
INSERT INTO public.mercure_state VALUES ('default', 10, '1798116423.374213 5 736 76UL53IGSJIQLNNKCHFQZVGPTI', 6636299534084689101, 9, '{}', '{8,1,1}', '{348,544,57}', '{0,0,0}');
SELECT pg_catalog.setval('public.mercure_outbox_number_seq', 1, false);
ALTER TABLE ONLY public.mercure_outbox
    ADD CONSTRAINT mercure_outbox_pkey PRIMARY KEY (log, number);
ALTER TABLE ONLY public.mercure_records
    ADD CONSTRAINT mercure_records_pkey PRIMARY KEY (log, lane, seq);
ALTER TABLE ONLY public.mercure_state
    ADD CONSTRAINT mercure_state_pkey PRIMARY KEY (log, revision);
CREATE INDEX mercure_records_id ON public.mercure_records USING btree (id, log, seq) WHERE (id IS NOT NULL);
