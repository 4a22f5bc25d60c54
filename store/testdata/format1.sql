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
    SET search_path TO '$user', 'public'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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
CREATE FUNCTION public.mercure_server() RETURNS text
    LANGUAGE plpgsql STABLE
    SET search_path TO '$user', 'public'
    AS $$
BEGIN
    RETURN extract(epoch FROM pg_postmaster_start_time())::text || ' ' || to_regclass('mercure_state')::oid::text;
END $$;
CREATE FUNCTION public.mercure_write(name text, spare_epoch bigint, max_ancestors integer, max_count bigint, max_bytes bigint, max_age_ms bigint, lanes integer[], ids bytea[], datas bytea[]) RETURNS public.mercure_state
    LANGUAGE plpgsql
    SET search_path TO '$user', 'public'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    AS $$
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
INSERT INTO public.mercure_records VALUES ('default', 1, 1, '2026-12-20 02:15:18.610054+00', '\x6669727374', '\x0101008094ebdc0305666972737404626f6f6b082f626f6f6b732f3104c3a90d0a0001072f6973626e2f3100');
INSERT INTO public.mercure_records VALUES ('default', 1, 2, '2026-12-20 02:15:18.611731+00', '\x7365636f6e64', '\x01010100067365636f6e6400082f626f6f6b732f320770726976617465000000');
INSERT INTO public.mercure_records VALUES ('default', 1, 3, '2026-12-20 02:15:18.612467+00', '\x7468697264', '\x0101000005746869726400082f626f6f6b732f3308746172676574656400000103616e6e');
INSERT INTO public.mercure_records VALUES ('default', 1, 4, '2026-12-20 02:15:18.613107+00', NULL, '\x010200000000000003626f620000');
INSERT INTO public.mercure_records VALUES ('default', 2, 5, '2026-12-20 02:15:18.61589+00', '\x75726e3a756c69643a30314d41384b505341505742524341573657343236574243454b', '\x010303002375726e3a756c69643a30314d41384b505341505742524341573657343236574243454b005e2f2e77656c6c2d6b6e6f776e2f6d6572637572652f737562736372697074696f6e732f75726e253341756c696425334130314d41384b5053414e51534d4b5a443159314856395842545a2f253246726f6f6d732532462537426964253744c5017b22406964223a222f2e77656c6c2d6b6e6f776e2f6d6572637572652f737562736372697074696f6e732f75726e253341756c696425334130314d41384b5053414e51534d4b5a443159314856395842545a2f253246726f6f6d732532462537426964253744222c224074797065223a2268747470733a2f2f6d6572637572652e726f636b732f537562736372697074696f6e222c22746f706963223a222f726f6f6d732f7b69647d222c22616374697665223a747275652c227061796c6f6164223a317dcd017b226f70223a226a6f696e222c2266726f6d223a2255335046474f4a44324a425443454248484e595234544534414e222c2273756273223a5b7b226e6f6465223a2255335046474f4a44324a425443454248484e595234544534414e222c2273756273637269626572223a2275726e3a756c69643a30314d41384b5053414e51534d4b5a443159314856395842545a222c227375626a656374223a22616e6e222c226b696e64223a322c2274657874223a222f726f6f6d732f7b69647d222c227061796c6f6164223a317d5d7d0000');
INSERT INTO public.mercure_state VALUES ('default', 6, '1797732918.558430 16387', 6051518042637997593, 5, '{}', '{4,1}', '{126,544}', '{0,0}');
SELECT pg_catalog.setval('public.mercure_outbox_number_seq', 1, false);
ALTER TABLE ONLY public.mercure_outbox
    ADD CONSTRAINT mercure_outbox_pkey PRIMARY KEY (log, number);
ALTER TABLE ONLY public.mercure_records
    ADD CONSTRAINT mercure_records_pkey PRIMARY KEY (log, lane, seq);
ALTER TABLE ONLY public.mercure_state
    ADD CONSTRAINT mercure_state_pkey PRIMARY KEY (log, revision);
CREATE INDEX mercure_records_id ON public.mercure_records USING btree (id, log, seq) WHERE (id IS NOT NULL);
