-- The tables of one run of cases.rb, whose number takes the place of RUN.
create table items_RUN (id bigint primary key, name varchar(40) not null default 'item', stock bigint not null default 0);
insert into items_RUN (id) with recursive ids (id) as (select 1 union all select id + 1 from ids where id < 300) select id from ids;
create table notes_RUN (id bigint primary key, item_id bigint, body text, foreign key (item_id) references items_RUN (id) on delete cascade);
insert into notes_RUN select id, id, 'note' from items_RUN;
create table audits_RUN (id bigint primary key);
create table kinds_RUN (
  id bigint primary key, mood enum('sad', 'glad'), document json, price decimal(8, 2), whole bigint unsigned,
  ratio double, flag boolean, bits bit(8), bytes blob, words_text text, day date, moment datetime(6),
  zoned timestamp null, clock time, large longtext
) character set utf8mb4;
insert into kinds_RUN values
  (1, 'glad', '{"a": [1.5, null]}', 1.50, 18446744073709551615, 0.1, true, b'101', x'00ff', 'größe', '2024-02-29',
   '2024-07-01 12:34:56.789012', '2024-01-01 00:00:00', '01:02:03', repeat('x', 3000000));
insert into kinds_RUN (id) values (2), (3);
create function restock_RUN(wanted bigint) returns bigint deterministic
  begin update items_RUN set stock = stock + 1 where id = wanted; return 1; end;
