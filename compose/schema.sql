-- A small version-control schema, and what Fenceline and Debezium need beside it.

create table repository (
    id           bigint primary key,
    owner_name   text    not null,
    name         text    not null,
    description  text,
    lock_version integer not null default 0
);

create table branch (
    id        bigserial primary key,
    repo_id   bigint not null references repository (id) on delete cascade,
    name      text   not null,
    commit_id text   not null,
    version   bigint not null default 1,
    unique (repo_id, name)
);

-- Like most real tables it has no version column, so its fills rest on leases alone.
create table tag (
    id        bigserial primary key,
    repo_id   bigint not null references repository (id) on delete cascade,
    name      text   not null,
    commit_id text   not null,
    unique (repo_id, name)
);

-- Their cache keys are not made from the primary key, so updates and deletes must carry the old row.
alter table branch replica identity full;
alter table tag replica identity full;

-- The connector writes this row every second. Its way through the log is what proves the watermark.
create table heartbeat (
    id integer primary key,
    at timestamptz not null
);

insert into repository (id, owner_name, name) values (1, 'acme', 'widgets');
