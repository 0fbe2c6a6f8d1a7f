DECLARE
  own CONSTANT name := '{publication}';
  -- The tables whose REPLICA IDENTITY FULL is Fenceline's doing.
  widened regclass[];
  is_strict CONSTANT boolean := current_setting('server_version_num')::int >= 180000;
  risk record;
BEGIN
  IF current_setting('fenceline.guarding', true) = 'on' THEN RETURN; END IF;
  PERFORM set_config('fenceline.guarding', 'on', true);
  widened := ARRAY[{widened}]::regclass[];
  FOR risk IN
    WITH RECURSIVE publication AS (
      SELECT oid, pubname, puballtables, coalesce(to_jsonb(p) ->> 'pubgencols' = 's', false) AS sends_generated FROM pg_publication p
    ), member (top, id) AS (
      SELECT prrelid, prrelid FROM pg_publication_rel JOIN publication p ON p.oid = prpubid WHERE pubname = own
      UNION SELECT top, inhrelid FROM member JOIN pg_inherits ON inhparent = id JOIN pg_class c ON c.oid = inhrelid WHERE relispartition
    ), fact AS (
      SELECT top::regclass, id::regclass, relreplident = 'f' AS is_full, i.indrelid IS NOT NULL AS has_index,
        (SELECT max(attgenerated::text) FROM pg_attribute WHERE attrelid = id AND NOT attisdropped
          AND (relreplident = 'f' OR attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1]))) AS generated,
        EXISTS (SELECT FROM pg_index k WHERE k.indrelid = id AND k.indisprimary AND k.indimmediate AND NOT EXISTS (
          SELECT FROM pg_attribute WHERE attrelid = id AND attnum = ANY (k.indkey) AND attgenerated <> '')) AS has_plain_key
      FROM member JOIN pg_class c ON c.oid = id AND relkind = 'r'
      LEFT JOIN pg_index i ON i.indrelid = id AND i.indimmediate
        AND CASE relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END
    )
    SELECT * FROM (
      SELECT top, id,
        is_full AND has_plain_key AND id = ANY (widened)
          AND (generated = 'v' OR generated = 's' AND EXISTS (SELECT FROM publication WHERE NOT sends_generated)) AS is_narrowed,
        NOT (is_full OR has_index) OR generated = 'v' OR generated = 's' AND CASE
          WHEN is_strict THEN EXISTS (SELECT FROM publication WHERE pubname = own AND NOT sends_generated)
          -- It would fail after an upgrade. That is not our doing if another publication holds the table too.
          ELSE NOT EXISTS (SELECT FROM publication p WHERE pubname <> own AND (puballtables OR EXISTS (
            SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid IN (top, id)))) END AS is_dropped
      FROM fact) judged
    WHERE is_narrowed OR is_dropped
  LOOP
    BEGIN
      IF risk.is_narrowed THEN
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY DEFAULT', risk.id);
        RAISE WARNING 'Fenceline: % no longer logs whole old rows, which a generated column does not allow', risk.id;
        CONTINUE;
      END IF;
    EXCEPTION WHEN OTHERS THEN NULL;
    END;
    BEGIN
      EXECUTE format('ALTER PUBLICATION %I DROP TABLE ONLY %s', own, risk.top);
      RAISE WARNING 'Fenceline: % is no longer published, or updates of % could fail; run `fenceline init --apply` again', risk.top, risk.id;
    EXCEPTION WHEN undefined_object THEN NULL;
    END;
  END LOOP;
  PERFORM set_config('fenceline.guarding', '', true);
EXCEPTION WHEN OTHERS THEN
  RAISE WARNING 'Fenceline cannot check its publication: %', SQLERRM;
END
