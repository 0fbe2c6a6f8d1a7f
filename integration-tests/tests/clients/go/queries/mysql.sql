-- Each check has tables of its own, so that they can run at once.
create table changed (id int primary key, name text);
create table own (id int primary key, name text);
create table visited (id int primary key, name text);
create table loaded (id int primary key, name text);
create table large (id int primary key, name text);
-- Nothing writes to these.
create table still (id int primary key, name text);
create table secret (id int primary key, name text);
create view seen as select * from still;
create table typed (
    id int primary key, a smallint unsigned, b bigint unsigned, c decimal(10, 3), d float, e double, f boolean, g text, h varchar(9),
    i char(3), j blob, k date, l time(3), m year, n datetime(2), o timestamp(6) null, p binary(2), q bigint, r json, s enum('calm'),
    t set('a', 'b'), u bit(3), v mediumint not null default 0, w tinyint
);

insert into changed values (1, 'old'), (2, 'old');
insert into own values (1, 'old');
insert into visited values (1, 'old');
insert into loaded values (1, 'old');
insert into large with recursive numbers (n) as (select 1 union select n + 1 from numbers where n < 100)
    select n, repeat('x', 1000) from numbers;
insert into still values (1, 'old');
insert into secret values (1, 'old');
insert into typed (id) values (1);
insert into typed values (
    2, 65535, 18446744073709551615, 1.5, 1.1, 1e-300, true, 'ö''', 'a', 'b', x'00ff', '2024-02-29', '-838:59:58.999', 2024,
    '2024-03-31 02:30:00.12', '2024-07-01 12:00:00.123456', x'01', -9223372036854775808, '{"a": 1}', 'calm', 'a,b', b'101', -1, -128
);
insert into typed (id, b, g, j, k, n) values (3, 1, '', '', '1000-01-01', '9999-12-31 23:59:59');
