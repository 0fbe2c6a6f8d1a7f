-- The example schema for MySQL and MariaDB. The server needs binlog_format=ROW and event_scheduler=ON.

create table repository (
    id           bigint primary key,
    owner_name   varchar(255) not null,
    name         varchar(255) not null,
    lock_version integer      not null default 0
);

-- InnoDB's cascades never reach the binlog, so `repository` needs a rule that covers its branches.
create table branch (
    id        bigint auto_increment primary key,
    repo_id   bigint       not null,
    name      varchar(255) not null collate utf8mb4_bin, -- `Main` and `main` are two branches
    commit_id varchar(64)  not null,
    version   bigint       not null default 1,
    unique (repo_id, name),
    foreign key (repo_id) references repository (id) on delete cascade
);

-- An event writes the row, because an idle connector runs heartbeat.action.query too seldom.
create table heartbeat (
    id integer primary key,
    at datetime(6) not null
);
create event heartbeat on schedule every 1 second do replace into heartbeat values (1, now(6));

insert into repository (id, owner_name, name) values (1, 'acme', 'widgets');
