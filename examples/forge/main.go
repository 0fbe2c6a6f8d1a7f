// A very small forge: branches come from PostgreSQL and files from Git, both through a Fenceline sidecar.
//
//	GET /repos/{id}/branches?prefix=fix/
//	GET /repos/{id}/branches/{name}
//	GET /repos/{id}/compare/{base}...{head}
//	GET /repos/{id}/files/{path}?branch=main
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"strconv"
	"strings"
	"time"

	fenceline "fenceline.io/client"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

type forge struct {
	cache    *fenceline.Client
	database *pgxpool.Pool
	gitRoot  string
}

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "the address to serve on")
	databaseURL := flag.String("database", "postgres://postgres@127.0.0.1/vcs", "the database of compose/schema.sql")
	gitRoot := flag.String("git-root", "/srv/git", "the sidecar's git.root, for counting commits and for when the sidecar is away")
	flag.Parse()
	database, err := pgxpool.New(context.Background(), *databaseURL)
	if err != nil {
		log.Fatal(err)
	}
	f := forge{fenceline.New(fenceline.Options{}), database, *gitRoot}

	route("GET /repos/{id}/branches/{name...}", func(r *http.Request, id int64) ([]byte, error) {
		return f.branch(r.Context(), id, r.PathValue("name"))
	})
	route("GET /repos/{id}/branches", func(r *http.Request, id int64) ([]byte, error) {
		return f.branchNames(r.Context(), id, r.FormValue("prefix"))
	})
	route("GET /repos/{id}/compare/{branches...}", func(r *http.Request, id int64) ([]byte, error) {
		base, head, found := strings.Cut(r.PathValue("branches"), "...")
		if !found {
			return nil, fenceline.ErrAbsent
		}
		return f.aheadBehind(r.Context(), id, base, head)
	})
	route("GET /repos/{id}/files/{path...}", func(r *http.Request, id int64) ([]byte, error) {
		commit, err := f.branch(r.Context(), id, cmp.Or(r.FormValue("branch"), "main"))
		if err != nil {
			return nil, err
		}
		repository, err := f.repositoryPath(r.Context(), id)
		if err != nil {
			return nil, err
		}
		return f.file(r.Context(), string(repository), string(commit), r.PathValue("path"))
	})
	log.Fatal((&http.Server{Addr: *listen, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}

// Each key is the one that its rule in compose/fenceline.toml renders.
func branchKey(id int64, name string) string { return fmt.Sprintf("ref:%d/%s", id, name) }

func (f forge) branch(ctx context.Context, id int64, name string) ([]byte, error) {
	const query = "select commit_id, version from branch where repo_id = $1 and name = $2"
	return f.cache.GetOrLoad(ctx, branchKey(id, name), f.row(query, id, name))
}

func (f forge) repositoryPath(ctx context.Context, id int64) ([]byte, error) {
	const query = "select owner_name || '/' || name || '.git', lock_version from repository where id = $1"
	return f.cache.GetOrLoad(ctx, fmt.Sprintf("repo:%d", id), f.row(query, id))
}

// A loader for a query that selects a value and its version.
func (f forge) row(query string, arguments ...any) fenceline.Loader {
	return func(ctx context.Context) (row fenceline.Row, err error) {
		err = f.database.QueryRow(ctx, query, arguments...).Scan(&row.Value, &row.Version)
		if errors.Is(err, pgx.ErrNoRows) {
			err = fenceline.ErrAbsent
		}
		return row, err
	}
}

func route(pattern string, read func(r *http.Request, id int64) ([]byte, error)) {
	http.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
		if err != nil {
			http.Error(w, "a repository's id is a number", http.StatusBadRequest)
			return
		}
		switch body, err := read(r, id); {
		case errors.Is(err, fenceline.ErrAbsent):
			http.NotFound(w, r)
		case errors.Is(err, fenceline.ErrShed):
			w.Header().Set("Retry-After", "1")
			http.Error(w, "too busy; try again", http.StatusServiceUnavailable)
		case err != nil:
			log.Print(err)
			http.Error(w, "it cannot be read", http.StatusInternalServerError)
		default:
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			_, _ = w.Write(body)
		}
	})
}
