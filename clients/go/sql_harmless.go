// The keywords, types and built-in functions that a parenthesis may follow, and that neither write nor change a session.

package fenceline

import "strings"

const harmlessKeywords = `
	against all and any array as between by case cast conflict distinct else escape except exists filter from group
	having ilike in index intersect interval is join key lateral like limit match materialized not offset on or over
	partition returning row select set some then union using value values when where zone
	binary bit char character datetime decimal numeric time timestamp timestamptz varchar varying`

const harmlessFunctions = `
	abs age array_agg array_length array_position array_to_string ascii avg bit_and bit_or bool_and bool_or btrim
	cardinality ceil ceiling char_length chr clock_timestamp coalesce concat concat_ws convert convert_tz count cume_dist
	curdate current_database current_date current_schema current_setting current_timestamp database date date_add
	date_format date_part date_sub date_trunc datediff day dayofweek decode dense_rank encode exp extract field find_in_set
	first_value floor format from_unixtime gen_random_uuid generate_series greatest group_concat hex hour if ifnull initcap
	instr isnull lag last_value lead least left length ln locate log lower lpad ltrim max md5 min minute mod month now
	nth_value ntile nullif percent_rank phraseto_tsquery plainto_tsquery position pow power quarter rand random rank
	regexp_like regexp_replace repeat replace reverse right round row_number row_to_json rpad rtrim second setweight sign
	similarity split_part sqrt starts_with statement_timestamp stddev_pop stddev_samp string_agg string_to_array strpos
	substr substring sum timestampdiff timezone to_char to_date to_json to_jsonb to_timestamp to_tsquery to_tsvector trim
	trunc ts_headline ts_rank ts_rank_cd unaccent unhex unix_timestamp unnest upper utc_timestamp uuid var_pop var_samp
	version websearch_to_tsquery week weekday year
	json_agg json_array json_arrayagg json_build_array json_build_object json_contains json_extract json_length json_object
	json_object_agg json_objectagg json_set json_unquote json_value jsonb_agg jsonb_array_elements jsonb_array_elements_text
	jsonb_array_length jsonb_build_array jsonb_build_object jsonb_each jsonb_object_agg jsonb_set jsonb_typeof`

var harmless = func() map[string]bool {
	names := map[string]bool{}
	for _, name := range strings.Fields(harmlessKeywords + harmlessFunctions) {
		names[name] = true
	}
	return names
}()
