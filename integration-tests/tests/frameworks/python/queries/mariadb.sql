create table item (id bigint primary key, version bigint not null);
insert into item select seq, 1 from seq_0_to_999;
create table shelf like item;
create table counter like item;
create table `fixed` like item;
create table untracked like item;
insert into shelf select * from item;
insert into counter select * from item;
insert into `fixed` select * from item;
insert into untracked select * from item;
create table django_session (session_key varchar(40) primary key, session_data longtext, expire_date datetime(6));
create table sample (
    id bigint primary key, words longtext, price numeric(9, 3), ratio double, flag bool, day date, moment datetime(6),
    clock time(6), span bigint, uid uuid, data longblob, document json
) character set utf8mb4;
create procedure nothing() do 1;
