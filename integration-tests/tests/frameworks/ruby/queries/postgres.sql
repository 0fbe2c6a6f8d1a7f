-- The tables of one run of cases.rb, whose number takes the place of RUN.
create table items_RUN (id bigint primary key, name varchar(40) not null default 'item', stock bigint not null default 0);
insert into items_RUN select generate_series(1, 300);
create table notes_RUN (id bigint primary key, item_id bigint references items_RUN on delete cascade, body text);
insert into notes_RUN select id, id, 'note' from items_RUN;
create table audits_RUN (id bigint primary key);
create type mood_RUN as enum ('sad', 'glad');
create table kinds_RUN (
  id bigint primary key, mood mood_RUN, moods mood_RUN[], numbers int[], words text[], document jsonb, token uuid,
  price numeric(8, 2), whole numeric(30), ratio float8, flag boolean, bytes bytea, words_text text, day date,
  moment timestamp, zoned timestamptz, clock time, span interval, address inet, stretch int4range, large text
);
insert into kinds_RUN values
  (1, 'glad', '{sad,glad}', '{1,NULL}', '{größe,"a,b"}', '{"a": [1.5, null]}', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
   1.50, 1e25, 0.1, true, '\x00ff', 'größe 🙂', '2024-02-29', '2024-07-01 12:34:56.789012', '1969-12-31 23:59:59.5+02',
   '01:02:03', '1 month 2 seconds', '10.0.0.0/8', '[1,5)', repeat('x', 3000000));
insert into kinds_RUN (id, ratio, day, moment, zoned) values (2, '-infinity', 'infinity', 'infinity', '-infinity');
insert into kinds_RUN (id) values (3);
create schema tenant_RUN;
create table tenant_RUN.items_RUN as select id, 'tenant'::varchar(40) as name, stock from items_RUN;
alter table tenant_RUN.items_RUN add primary key (id);
create function restock_RUN(bigint) returns bigint language sql
  as 'update items_RUN set stock = stock + 1 where id = $1 returning stock';
