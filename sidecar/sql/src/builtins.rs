//! What is known of the databases' own functions, operators and types.
//!
//! A pure function depends on its arguments alone, or also on settings that are part of a result's key.

use std::{collections::HashSet, sync::OnceLock};

use fenceline_schemas::engine::Engine;

/// A set of words in lower case.
pub struct Words(&'static str, OnceLock<HashSet<&'static str>>);

impl Words {
    pub const fn new(words: &'static str) -> Words {
        Words(words, OnceLock::new())
    }

    pub fn has(&self, word: &str) -> bool {
        self.1.get_or_init(|| self.0.split_whitespace().collect()).contains(word.to_ascii_lowercase().as_str())
    }
}

/// What a built-in function depends on. None of them changes a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Pure,
    Clock,
    /// Chance, the session or the server.
    Volatile,
}

pub fn function(engine: Engine, name: &str) -> Option<Function> {
    let (pure, clock, volatile) = match engine {
        Engine::Postgres => (&POSTGRES_PURE, &POSTGRES_CLOCK, &POSTGRES_VOLATILE),
        Engine::MySql => (&MYSQL_PURE, &MYSQL_CLOCK, &MYSQL_VOLATILE),
    };
    [(&PURE, Function::Pure), (pure, Function::Pure), (clock, Function::Clock), (volatile, Function::Volatile)]
        .into_iter()
        .find_map(|(names, function)| names.has(name).then_some(function))
}

/// The same for a function that is called with no parentheses.
pub fn bare_function(engine: Engine, name: &str) -> Option<Function> {
    match (name, engine) {
        ("current_date" | "current_time" | "current_timestamp" | "localtime" | "localtimestamp", _)
        | ("utc_date" | "utc_time" | "utc_timestamp", Engine::MySql) => Some(Function::Clock),
        ("current_user" | "current_role", _)
        | ("user" | "session_user" | "system_user" | "current_schema" | "current_catalog", Engine::Postgres)
        | ("current_path", Engine::MySql) => Some(Function::Volatile),
        _ => None,
    }
}

static PURE: Words = Words::new(
    "avg bit_and bit_or bit_xor count max min stddev stddev_pop stddev_samp sum var_pop var_samp variance
     cume_dist dense_rank first_value lag last_value lead nth_value ntile percent_rank rank row_number
     percentile_cont percentile_disc any_value grouping coalesce greatest least nullif row
     abs acos asin atan atan2 ceil ceiling cos cot degrees exp floor ln log log10 mod pi pow power radians round sign
     sin sqrt tan ascii bit_length char_length character_length chr concat concat_ws format left length lower lpad
     ltrim md5 octet_length position regexp_instr regexp_like regexp_replace regexp_substr repeat replace reverse
     right rpad rtrim substr substring trim upper date json_array json_object",
);

static POSTGRES_PURE: Words = Words::new(
    "array_agg bool_and bool_or corr covar_pop covar_samp every json_agg json_object_agg jsonb_agg jsonb_object_agg
     mode regr_avgx regr_avgy regr_count regr_intercept regr_r2 regr_slope regr_sxx regr_sxy regr_syy string_agg
     cbrt div gcd lcm num_nonnulls num_nulls scale trunc width_bucket
     btrim decode encode initcap overlay quote_ident quote_literal regexp_count regexp_match regexp_matches
     regexp_split_to_array sha224 sha256 sha384 sha512 split_part starts_with string_to_array strpos to_hex translate
     age date_bin date_part date_trunc isfinite justify_days justify_hours justify_interval make_date make_interval
     make_time make_timestamp make_timestamptz timezone to_char to_date to_number to_timestamp
     array array_append array_cat array_dims array_length array_lower array_ndims array_position array_positions
     array_prepend array_remove array_replace array_to_string array_upper cardinality generate_series unnest
     array_to_json json_array_elements json_array_elements_text json_array_length json_build_array json_build_object
     json_extract_path json_extract_path_text json_typeof jsonb_array_elements jsonb_array_elements_text
     jsonb_array_length jsonb_build_array jsonb_build_object jsonb_exists jsonb_exists_all jsonb_exists_any
     jsonb_extract_path jsonb_extract_path_text jsonb_insert jsonb_object_keys jsonb_path_exists jsonb_path_match
     jsonb_path_query_array jsonb_path_query_first jsonb_set jsonb_strip_nulls jsonb_typeof row_to_json to_json to_jsonb
     daterange int4range int8range isempty lower_inc lower_inf numrange tsrange tstzrange upper_inc upper_inf
     family host masklen network
     phraseto_tsquery plainto_tsquery setweight to_tsquery to_tsvector ts_headline ts_rank ts_rank_cd
     websearch_to_tsquery",
);

static POSTGRES_CLOCK: Words = Words::new(
    "clock_timestamp current_time current_timestamp localtime localtimestamp now statement_timestamp timeofday
     transaction_timestamp",
);

static POSTGRES_VOLATILE: Words = Words::new(
    "currval gen_random_uuid lastval nextval random random_normal setseed setval uuidv4 uuidv7
     current_database current_schema current_schemas current_setting set_config version
     col_description format_type obj_description pg_get_constraintdef pg_get_expr pg_get_indexdef
     pg_get_serial_sequence pg_table_is_visible pg_typeof to_regclass to_regtype
     pg_advisory_lock pg_advisory_lock_shared pg_advisory_unlock pg_advisory_unlock_all pg_advisory_unlock_shared
     pg_advisory_xact_lock pg_advisory_xact_lock_shared pg_try_advisory_lock pg_try_advisory_lock_shared
     pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared
     pg_backend_pid pg_current_wal_lsn pg_current_xact_id pg_is_in_recovery pg_notify pg_sleep txid_current",
);

static MYSQL_PURE: Words = Words::new(
    "group_concat json_arrayagg json_objectagg std if ifnull isnull bin bit_count conv crc32 log2 oct truncate
     char elt field find_in_set from_base64 hex insert instr lcase locate mid ord quote sha sha1 sha2 soundex space
     strcmp substring_index to_base64 ucase unhex bin_to_uuid uuid_to_bin inet_aton inet_ntoa inet6_aton inet6_ntoa
     adddate convert_tz date_add date_format date_sub datediff day dayname dayofmonth dayofweek dayofyear from_days
     from_unixtime hour last_day makedate microsecond minute month monthname period_add period_diff quarter second
     subdate time_format time_to_sec timestamp timestampadd timestampdiff to_days to_seconds unix_timestamp week
     weekday weekofyear year yearweek
     json_contains json_contains_path json_depth json_extract json_keys json_length json_overlaps json_quote
     json_remove json_search json_set json_type json_unquote json_valid json_value",
);

/// Those of the last line can give a time of day, which takes today's date when it meets a date.
static MYSQL_CLOCK: Words = Words::new(
    "curdate current_date current_time current_timestamp curtime localtime localtimestamp now sysdate utc_date
     utc_time utc_timestamp
     addtime maketime sec_to_time str_to_date subtime time timediff",
);

static MYSQL_VOLATILE: Words = Words::new(
    "rand random_bytes uuid uuid_short connection_id current_role current_user database found_rows last_insert_id
     row_count schema session_user system_user user version
     get_lock is_free_lock is_used_lock release_all_locks release_lock sleep",
);

pub fn is_operator(engine: Engine, symbol: &str) -> bool {
    static POSTGRES: Words = Words::new(
        "= <> != < <= > >= + - * / % ^ || & | # ~ << >> <<= >>= ~* !~ !~* ~~ ~~* !~~ !~~* ^@
         -> ->> #> #>> #- @> <@ ? ?| ?& @? @@ && &< &> -|-",
    );
    static MYSQL: Words = Words::new("= <> != < <= > >= <=> + - * / % ^ || && & | ~ << >> -> ->>");
    if engine == Engine::Postgres { POSTGRES.has(symbol) } else { MYSQL.has(symbol) }
}

/// What a cast to a built-in type can do to a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    /// An integer or a UUID, which keeps the value of a constant that can pin.
    Key,
    /// It reads the clock if it is given a word such as `today`, or in MySQL a time of day.
    Date,
    /// It may read the clock whatever it is given.
    Clock,
    Other,
}

/// The type's kind, and its name in PostgreSQL's catalog.
pub fn type_of(engine: Engine, name: &str) -> Option<(Type, &str)> {
    static POSTGRES_OTHER: Words = Words::new(
        "bit bool bpchar bytea cidr citext float4 float8 hstore inet int4range int8range interval json jsonb jsonpath
         macaddr money name numeric numrange regconfig text tsquery tsvector varbit varchar",
    );
    static MYSQL_OTHER: Words =
        Words::new("binary bpchar float4 float8 double int4 json nchar numeric signed unsigned uuid varchar");
    let name = match name {
        "smallint" => "int2",
        "int" | "integer" => "int4",
        "bigint" => "int8",
        "signed integer" => "signed",
        "unsigned integer" => "unsigned",
        "boolean" => "bool",
        "real" => "float4",
        "float" | "double precision" => "float8",
        "dec" | "decimal" => "numeric",
        "char" | "character" => "bpchar",
        "character varying" => "varchar",
        "time without time zone" => "time",
        "time with time zone" => "timetz",
        "timestamp without time zone" => "timestamp",
        "timestamp with time zone" => "timestamptz",
        name => name,
    };
    let kind = match (name, engine) {
        ("int2" | "int4" | "int8" | "uuid", Engine::Postgres) => Type::Key,
        ("date" | "timestamp", _)
        | ("time" | "timestamptz" | "daterange" | "tsrange" | "tstzrange", Engine::Postgres)
        | ("datetime", Engine::MySql) => Type::Date,
        ("timetz", Engine::Postgres) | ("time", Engine::MySql) => Type::Clock,
        (_, Engine::Postgres) if POSTGRES_OTHER.has(name) => Type::Other,
        (_, Engine::MySql) if MYSQL_OTHER.has(name) => Type::Other,
        _ => return None,
    };
    Some((kind, name))
}

/// Functions whose result can be cast to a date without the clock.
pub fn gives_date(engine: Engine, name: &str) -> bool {
    static POSTGRES: Words =
        Words::new("date date_bin date_trunc make_date make_timestamp make_timestamptz timezone to_date to_timestamp");
    static MYSQL: Words = Words::new("concat convert_tz date date_format from_days from_unixtime last_day makedate");
    if engine == Engine::Postgres { POSTGRES.has(name) } else { MYSQL.has(name) }
}

pub static SYSTEM_COLUMNS: Words = Words::new("cmax cmin ctid tableoid xmax xmin");

/// The modes of MySQL and MariaDB that leave the grammar alone, or whose effect on it is allowed for.
pub static SQL_MODES: Words = Words::new(
    "allow_invalid_dates ansi ansi_quotes empty_string_is_null error_for_division_by_zero high_not_precedence
     ignore_bad_table_options ignore_space no_auto_create_user no_auto_value_on_zero no_backslash_escapes
     no_dir_in_create no_engine_substitution no_field_options no_key_options no_table_options no_unsigned_subtraction
     no_zero_date no_zero_in_date only_full_group_by pad_char_to_full_length pipes_as_concat real_as_float
     simultaneous_assignment strict_all_tables strict_trans_tables time_round_fractional time_truncate_fractional
     traditional",
);
