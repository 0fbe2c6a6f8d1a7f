// What statements are taken to do.

package fenceline

import "testing"

const (
	plainWrite  = reads | bypasses | writes
	setting     = reads | bypasses | changesSession
	lock        = reads | bypasses | locks
	unknownCall = reads | writes | changesSession
)

func expectEffects(t *testing.T, d dialect, cases map[effect][]string) {
	for wanted, statements := range cases {
		for _, sql := range statements {
			if got := effectOf(sql, d); got != wanted {
				t.Errorf("%s: %q gave %011b, not %011b", d, sql, got, wanted)
			}
		}
	}
}

func TestEffectsThatBothDatabasesShare(t *testing.T) {
	for _, d := range []dialect{postgres, mysql} {
		expectEffects(t, d, map[effect][]string{
			reads: {
				"SELECT count(*), t.update FROM t WHERE a IN (1) AND b = 'for update; set_config(';",
				"/* delete */ (select \"insert\" from t) -- ; commit", "with x as (select 1 from t) select cast(a as char(3)) from x",
				`select a from t where b like 'it''s \_'`,
			},
			reads | bypasses: {"select 1", "show tables", "select last_insert_id()"},
			unknownCall:      {"select f(a) from t", "select mine.lower(a) from t", `select "lower"(a) from t`},
			plainWrite: {
				"INSERT INTO s.t (a) VALUES (now()) ON DUPLICATE KEY UPDATE a = 1", `insert into "t"("a") values (1) on conflict (a) do nothing`,
				"update t set a = lower(b)", "delete from t", "with x as (delete from t returning a) select * from x",
			},
			lock: {
				"select * from t for update", "select * from t for no key update", "select * from t for key share",
				"select * from t lock in share mode", "select pg_try_advisory_xact_lock(1) from t", "select get_lock('a', 1)",
			},
			setting: {"SET search_path = a", "reset all", "use other", "discard all", "select 1 from t; set a = 1"},
			unknownEffect: {
				"call p()", "alter table t add a int", "select set_config('a', 'b', false)", "select * into u from t",
				"update t set a = set_config('a', 'b', false)", "select 'unclosed from t", "select 1 from t /*",
			},
			bypasses:                             {"savepoint a", "rollback to savepoint a", "release a"},
			bypasses | setsTransaction:           {"set transaction isolation level serializable"},
			bypasses | begins:                    {"BEGIN", "start transaction read only", "rollback and chain"},
			bypasses | ends:                      {"rollback", "rollback and no chain"},
			bypasses | commits | ends:            {"commit"},
			bypasses | commits | begins:          {"commit; begin", "commit and chain"},
			plainWrite | begins | commits | ends: {`begin; update t set a = '\\'; commit`},
			// Whether the second statement is inside a string depends on the session.
			reads | bypasses | begins: {`select 'a\'' from t; begin; -- '`, `select 'a\' from t; begin; -- '`},
		})
	}
}

func TestEffectsThatDependOnTheDatabase(t *testing.T) {
	expectEffects(t, postgres, map[effect][]string{
		reads:                     {"select $a$ ; $$ delete $a$, $1 from t /* /* */ ; delete */", `select e'\'; delete' from t`},
		lock:                      {"lock table t", "select a # 1 from t for update", "select a from t --x\rfor update"},
		unknownEffect:             {"do $$ begin commit; end $$", "create temporary table t (a int)"},
		bypasses | commits | ends: {"end"},
	})
	expectEffects(t, mysql, map[effect][]string{
		reads:                         {"select `delete`, temporary from t # ; delete"},
		reads | bypasses:              {"select @a := a from t", "select sql_calc_found_rows a from t"},
		reads | bypasses | countsRows: {"select found_rows()"},
		lock:                          {"select a--1 from t for update", "select a from t /* /* */ for update"},
		lock | spoilsSession:          {"LOCK TABLES t READ"},
		unknownEffect:                 {"/*!40101 SET time_zone = '+00:00' */", "end"},
		unknownEffect | spoilsSession: {"create temporary table t (a int)", "execute immediate 'create TEMPORARY table t (a int)'"},
	})
}

func FuzzEffect(f *testing.F) {
	f.Add(`select $a$ x $a$, e'\'', "a""b" /* /*! */ -- c`)
	f.Fuzz(func(_ *testing.T, sql string) {
		effectOf(sql, postgres)
		effectOf(sql, mysql)
	})
}
