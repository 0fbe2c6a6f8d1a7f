// Ordinary queries. The request's context is all that the cache needs of them.

package main

import (
	"context"
	"fmt"
)

func (f forge) repositoryPath(ctx context.Context, id int64) (string, error) {
	var owner, name string
	err := f.database.QueryRowContext(ctx, "select owner_name, name from repository where id = $1", id).Scan(&owner, &name)
	return owner + "/" + name + ".git", err
}

// Each tag and its commit, one to a line.
func (f forge) tags(ctx context.Context, id int64) (list []byte, err error) {
	rows, err := f.database.QueryContext(ctx, "select name, commit_id from tag where repo_id = $1 order by name", id)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var name, commit string
		if err := rows.Scan(&name, &commit); err != nil {
			return nil, err
		}
		list = fmt.Appendf(list, "%s %s\n", name, commit)
	}
	return list, rows.Err()
}

// Points a tag at a branch's commit. The answer gets a cookie, with which any replica's list shows the tag at once.
func (f forge) setTag(ctx context.Context, id int64, name, branch string) error {
	const query = `insert into tag (repo_id, name, commit_id) select repo_id, $2, commit_id from branch where repo_id = $1 and name = $3
		on conflict (repo_id, name) do update set commit_id = excluded.commit_id returning id`
	return f.database.QueryRowContext(ctx, query, id, name, branch).Scan(new(int64))
}
