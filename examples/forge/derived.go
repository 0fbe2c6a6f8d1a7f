// Values that come from several rows, and so are cached with dependencies.

package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	fenceline "fenceline.io/client"
)

// The branch names with a prefix, one to a line. No rule can know the prefixes that are asked for, so each list
// depends on the key that stands for all of the repository's branches.
func (f forge) branchNames(ctx context.Context, id int64, prefix string) ([]byte, error) {
	const query = `select coalesce(string_agg(name || E'\n', '' order by name), '')
		from branch where repo_id = $1 and starts_with(name, $2)`
	key := fmt.Sprintf("names:%d/%s", id, prefix)
	return f.cache.GetOrLoad(ctx, key, func(ctx context.Context) (row fenceline.Row, err error) {
		fenceline.DependsOn(ctx, fmt.Sprintf("branches:%d", id))
		err = f.database.QueryRowContext(ctx, query, id, prefix).Scan(&row.Value)
		return row, err
	})
}

// How many commits head is ahead of base, and how many behind. If a branch is missing, that is cached until it is created.
func (f forge) aheadBehind(ctx context.Context, id int64, base, head string) ([]byte, error) {
	// One query, and not f.branch twice, so that both commits come from the same moment.
	const query = `select r.owner_name || '/' || r.name || '.git', head.commit_id || '...' || base.commit_id
		from repository r
		join branch base on base.repo_id = r.id and base.name = $2
		join branch head on head.repo_id = r.id and head.name = $3
		where r.id = $1`
	key := fmt.Sprintf("ahead:%d/%s...%s", id, base, head)
	return f.cache.GetOrLoad(ctx, key, func(ctx context.Context) (fenceline.Row, error) {
		// The repository's row only says where to count, so it is no dependency.
		fenceline.DependsOn(ctx, branchKey(id, base), branchKey(id, head))
		var repository, commits string
		err := f.database.QueryRowContext(ctx, query, id, base, head).Scan(&repository, &commits)
		if errors.Is(err, sql.ErrNoRows) {
			return fenceline.Row{}, fenceline.ErrAbsent
		} else if err != nil {
			return fenceline.Row{}, err
		} else if !filepath.IsLocal(repository) {
			return fenceline.Row{}, fmt.Errorf("%q is not under the Git root", repository)
		}
		counts, err := exec.CommandContext(ctx, "git", "--git-dir", filepath.Join(f.gitRoot, repository),
			"rev-list", "--left-right", "--count", "--end-of-options", commits, "--").Output()
		ahead, behind, _ := strings.Cut(strings.TrimSpace(string(counts)), "\t")
		return fenceline.Row{Value: fmt.Appendf(nil, "%s ahead, %s behind\n", ahead, behind)}, err
	})
}
