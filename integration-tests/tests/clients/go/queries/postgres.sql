-- Each check has tables of its own, so that they can run at once.
create table changed (id int primary key, name text);
create table own (id int primary key, name text);
create table visited (id int primary key, name text);
create table loaded (id int primary key, name text);
create table large (id int primary key, name text);
-- Nothing writes to these.
create table still (id int primary key, name text);
create table secret (id int primary key, name text);
create schema tenant;
create table tenant.still (id int primary key, name text);
create view seen as select * from still;
create type mood as enum ('calm');
create table typed (
    id int primary key, a smallint, b bigint, c numeric(10, 3), d real, e double precision, f boolean, g text, h varchar(9),
    i char(3), j bytea, k date, l time(3), m timetz, n timestamp(2), o timestamptz, p interval, q uuid, r json, s jsonb,
    t int[], u text[], v inet, w bit(3), x mood, y int4range
);

insert into changed values (1, 'old'), (2, 'old');
insert into own values (1, 'old');
insert into visited values (1, 'old');
insert into loaded values (1, 'old');
insert into large select n, repeat('x', 1000) from generate_series(1, 100) n;
insert into still values (1, 'old');
insert into secret values (1, 'old');
insert into tenant.still values (1, 'of the tenant');
insert into typed (id) values (1);
insert into typed values (
    2, -32768, 9223372036854775807, 1.5, 1.1, 1e-300, true, 'ö''\', 'a', 'b', '\x00ff', '2024-02-29', '23:59:59.999', '01:02:03+05:30',
    '2024-03-31 02:30:00.12', '2024-07-01 12:00:00.123456+02', '1 mon 2 s', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{"a": 1}', '[null]',
    '{1,NULL}', '{"a b"}', '10.0.0.1/8', '101', 'calm', '[1,5)'
);
insert into typed (id, c, d, e, g, j, k, n, o) values
    (3, 'NaN', 'Infinity', '-0', '', '', '0044-03-15 BC', 'infinity', '1850-01-01 00:00:00+00');
