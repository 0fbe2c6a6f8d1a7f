// A very small forge: branches come from PostgreSQL and files from Git, both through a Fenceline sidecar.
//
// It shows both ways to cache. The queries in queries.go are cached as they are, if `fenceline init --queries` has set up
// their tables, and otherwise run on the database. Branches and what Git computes from them have keys and rules.
//
//	GET /repos/{id}/branches?prefix=fix/
//	GET /repos/{id}/branches/{name}
//	GET /repos/{id}/compare/{base}...{head}
//	GET /repos/{id}/files/{path}?branch=main
//	GET /repos/{id}/tags
//	PUT /repos/{id}/tags/{name}?branch=main
package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"strconv"
	"strings"
	"time"

	fenceline "fenceline.io/client"
	_ "github.com/jackc/pgx/v5/stdlib"
)

const maxConnections = 16

type forge struct {
	cache    *fenceline.Client
	database *sql.DB
	gitRoot  string
}

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "the address to serve on")
	databaseURL := flag.String("database", "postgres://postgres@127.0.0.1/vcs", "the database of compose/schema.sql")
	gitRoot := flag.String("git-root", "/srv/git", "the sidecar's git.root, for counting commits and for when the sidecar is away")
	flag.Parse()
	cache := fenceline.New(fenceline.Options{})
	database, err := cache.OpenDB("pgx", *databaseURL, fenceline.QueryOptions{})
	if err != nil {
		log.Fatal(err)
	}
	// A connection is checked before its first hit, so keep connections open.
	database.SetMaxOpenConns(maxConnections)
	database.SetMaxIdleConns(maxConnections)
	f := forge{cache, database, *gitRoot}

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
		return f.file(r.Context(), repository, string(commit), r.PathValue("path"))
	})
	route("GET /repos/{id}/tags", func(r *http.Request, id int64) ([]byte, error) {
		return f.tags(r.Context(), id)
	})
	route("PUT /repos/{id}/tags/{name...}", func(r *http.Request, id int64) ([]byte, error) {
		return nil, f.setTag(r.Context(), id, r.PathValue("name"), cmp.Or(r.FormValue("branch"), "main"))
	})
	server := http.Server{Addr: *listen, Handler: cache.Middleware(http.DefaultServeMux), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// Each key is the one that its rule in compose/fenceline.toml renders.
func branchKey(id int64, name string) string { return fmt.Sprintf("ref:%d/%s", id, name) }

func (f forge) branch(ctx context.Context, id int64, name string) ([]byte, error) {
	const query = "select commit_id, version from branch where repo_id = $1 and name = $2"
	return f.cache.GetOrLoad(ctx, branchKey(id, name), func(ctx context.Context) (row fenceline.Row, err error) {
		err = f.database.QueryRowContext(ctx, query, id, name).Scan(&row.Value, &row.Version)
		if errors.Is(err, sql.ErrNoRows) {
			err = fenceline.ErrAbsent
		}
		return row, err
	})
}

func route(pattern string, read func(r *http.Request, id int64) ([]byte, error)) {
	http.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
		if err != nil {
			http.Error(w, "a repository's id is a number", http.StatusBadRequest)
			return
		}
		switch body, err := read(r, id); {
		case errors.Is(err, fenceline.ErrAbsent), errors.Is(err, sql.ErrNoRows):
			http.NotFound(w, r)
		case errors.Is(err, fenceline.ErrShed):
			w.Header().Set("Retry-After", "1")
			http.Error(w, "too busy; try again", http.StatusServiceUnavailable)
		case err != nil:
			log.Print(err)
			http.Error(w, "the request failed", http.StatusInternalServerError)
		default:
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			_, _ = w.Write(body)
		}
	})
}
