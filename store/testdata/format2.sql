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
CREATE FUNCTION public.mercure_append(name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint, lanes integer[], ids bytea[], datas bytea[], most_rows bigint, most_bytes bigint, announce boolean, max_values bigint, max_value_bytes bigint) RETURNS bigint[]
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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
CREATE FUNCTION public.mercure_edition() RETURNS integer
    LANGUAGE sql
    AS $$SELECT 2$$;
CREATE FUNCTION public.mercure_load(name text, OUT newest bigint, OUT sealed boolean) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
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
CREATE FUNCTION public.mercure_look(name text, max_count bigint, max_bytes bigint, max_age_ms bigint, after bigint, most_rows integer, most_bytes bigint, wanted bytea, of_values boolean) RETURNS TABLE(lane integer, seq bigint, id bytea, data bytea, facts bigint[])
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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
CREATE FUNCTION public.mercure_own_id(id bytea) RETURNS bytea
    LANGUAGE sql IMMUTABLE
    AS $$
    SELECT nullif(CASE WHEN substr(id, 1, 1) = decode('00', 'hex') THEN substr(id, 35) ELSE id END, '')
$$;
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
    LANGUAGE plpgsql STABLE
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
CREATE FUNCTION public.mercure_seal(writer text) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN extract(epoch FROM pg_postmaster_start_time())::text || ' ' || (SELECT oid FROM pg_database WHERE datname = current_database())::text || ' ' || writer;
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
INSERT INTO public.mercure_records VALUES ('default', 1, 1, '2026-12-20 21:53:39.48951+00', '\x6669727374', '\x0101008094ebdc0305666972737404626f6f6b082f626f6f6b732f3104c3a90d0a0001072f6973626e2f3100');
INSERT INTO public.mercure_records VALUES ('default', 1, 2, '2026-12-20 21:53:39.492156+00', '\x7365636f6e64', '\x01010100067365636f6e6400082f626f6f6b732f320770726976617465000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 3, '2026-12-20 21:53:39.493909+00', '\x7468697264', '\x0101000005746869726400082f626f6f6b732f3308746172676574656400000103616e6e');
INSERT INTO public.mercure_records VALUES ('default', 1, 4, '2026-12-20 21:53:39.49549+00', NULL, '\x010200000000000003626f620000');
INSERT INTO public.mercure_records VALUES ('default', 1, 5, '2026-12-20 21:53:39.497133+00', '\x75726e3a756c69643a30314d4141513444353844503339563837574539323633594251', '\x010106002375726e3a756c69643a30314d414151344435384450333956383757453932363359425100042f762f61087265706c61636564000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 6, '2026-12-20 21:53:39.500566+00', '\x75726e3a756c69643a30314d414151344435424654464e3252324a3950444b4e305334', '\x010106002375726e3a756c69643a30314d414151344435424654464e3252324a3950444b4e30533400042f762f620772656d6f766564000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 7, '2026-12-20 21:53:39.502479+00', '\x75726e3a756c69643a30314d414151344435444a353344454a5a5944594b5142395a47', '\x010106002375726e3a756c69643a30314d414151344435444a353344454a5a5944594b5142395a4700042f762f610763757272656e74000000');
INSERT INTO public.mercure_records VALUES ('default', 3, 7, '2026-12-20 21:53:39.502755+00', '\x003336643830316130353034373864663331346536353730353161393238623430', '\x010106002375726e3a756c69643a30314d414151344435444a353344454a5a5944594b5142395a4700042f762f610763757272656e74000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 8, '2026-12-20 21:53:39.503967+00', '\x75726e3a756c69643a30314d41415134443546524456534b50514d51414d3359585053', '\x010106002375726e3a756c69643a30314d41415134443546524456534b50514d51414d335958505300042f762f6200000000');
INSERT INTO public.mercure_records VALUES ('default', 2, 9, '2026-12-20 21:53:39.509872+00', '\x75726e3a756c69643a30314d4141513444354a47343658485956353234594846445947', '\x010303002375726e3a756c69643a30314d4141513444354a47343658485956353234594846445947005e2f2e77656c6c2d6b6e6f776e2f6d6572637572652f737562736372697074696f6e732f75726e253341756c696425334130314d4141513444354837374a38455352354e53514258535a4e2f253246726f6f6d732532462537426964253744c5017b22406964223a222f2e77656c6c2d6b6e6f776e2f6d6572637572652f737562736372697074696f6e732f75726e253341756c696425334130314d4141513444354837374a38455352354e53514258535a4e2f253246726f6f6d732532462537426964253744222c224074797065223a2268747470733a2f2f6d6572637572652e726f636b732f537562736372697074696f6e222c22746f706963223a222f726f6f6d732f7b69647d222c22616374697665223a747275652c227061796c6f6164223a317dcd017b226f70223a226a6f696e222c2266726f6d223a224c4d515a4d58325951513337534e48494d494857485057444942222c2273756273223a5b7b226e6f6465223a224c4d515a4d58325951513337534e48494d494857485057444942222c2273756273637269626572223a2275726e3a756c69643a30314d4141513444354837374a38455352354e53514258535a4e222c227375626a656374223a22616e6e222c226b696e64223a322c2274657874223a222f726f6f6d732f7b69647d222c227061796c6f6164223a317d5d7d0000');
INSERT INTO public.mercure_state VALUES ('default', 10, '1797803619.351658 5 735', 258705114897172127, 9, '{}', '{8,1,1}', '{348,544,57}', '{0,0,0}');
SELECT pg_catalog.setval('public.mercure_outbox_number_seq', 1, false);
ALTER TABLE ONLY public.mercure_outbox
    ADD CONSTRAINT mercure_outbox_pkey PRIMARY KEY (log, number);
ALTER TABLE ONLY public.mercure_records
    ADD CONSTRAINT mercure_records_pkey PRIMARY KEY (log, lane, seq);
ALTER TABLE ONLY public.mercure_state
    ADD CONSTRAINT mercure_state_pkey PRIMARY KEY (log, revision);
CREATE INDEX mercure_records_id ON public.mercure_records USING btree (id, log, seq) WHERE (id IS NOT NULL);
