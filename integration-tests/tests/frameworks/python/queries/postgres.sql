create table item (id bigint primary key, version bigint not null);
insert into item select id, 1 from generate_series(0, 999) id;
create table shelf (like item including all);
create table counter (like item including all);
create table fixed (like item including all);
create table untracked (like item including all);
create schema other;
create table other.item (like item including all);
insert into shelf table item;
insert into counter table item;
insert into fixed table item;
insert into untracked table item;
insert into other.item table item;
create table django_session (session_key varchar(40) primary key, session_data text, expire_date timestamptz);
create table sample (
    id bigint primary key, words text, price numeric(9, 3), ratio float8, flag boolean, day date, moment timestamptz,
    clock time, span interval, uid uuid, data bytea, document jsonb
);
create procedure nothing() language sql as '';
