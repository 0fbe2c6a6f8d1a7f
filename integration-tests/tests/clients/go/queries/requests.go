// Requests to two pods, through the middleware.

package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strings"
)

func (p *pod) serve() *httptest.Server {
	show := func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, nameIn(r.Context(), p.db, r.PathValue("table"), 1))
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/show/{table}", show)
	mux.HandleFunc("POST /rename/{table}", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, rename(r.Context(), p.db, r.PathValue("table")))
	})
	// Like a counter of views, it writes back what it read.
	mux.HandleFunc("GET /visit/{table}", func(w http.ResponseWriter, r *http.Request) {
		name := nameIn(r.Context(), p.db, r.PathValue("table"), 1)
		must(p.db.ExecContext(r.Context(), inDialect("update visited set name = $1 where id = 1"), name+"+"))
		fmt.Fprint(w, name)
	})
	return httptest.NewServer(p.cache.Middleware(mux))
}

func ask(user *http.Client, server *httptest.Server, request string) string {
	method, path, _ := strings.Cut(request, " ")
	response := must(user.Do(must(http.NewRequest(method, server.URL+path, nil))))
	defer response.Body.Close()
	return string(must(io.ReadAll(response.Body)))
}

var requests = map[string]func(*check){
	"a user's write shows at once in the other pod, where other tables still hit": func(c *check) {
		a, b, user := c.a.serve(), c.b.serve(), &http.Client{Jar: must(cookiejar.New(nil))}
		defer a.Close()
		defer b.Close()
		c.untilHit(c.b, func() { ask(user, b, "GET /show/still") })
		expect(c.b.hitsIn(func() { ask(user, b, "POST /show/still") }), 0)
		c.until("the other table hits just after a write", func() bool {
			c.until("the old row is in shared memory", func() bool {
				before := c.b.cache.Stats().MapHits
				c.warm(c.b, "own")
				return c.b.cache.Stats().MapHits > before
			})
			name := ask(user, a, "POST /rename/own")
			expect(ask(user, b, "GET /show/own"), name)
			return c.b.hitsIn(func() { ask(user, b, "GET /show/still") }) == 1
		})
	},
	"a route that writes in a GET reads that table from the database": func(c *check) {
		a, user := c.a.serve(), &http.Client{}
		defer a.Close()
		ask(user, a, "GET /visit/still")
		var name string
		c.until("the visit shows", func() bool { name = c.warm(c.a, "visited"); return name == "old+" })
		expect(c.a.hitsIn(func() {
			for visits := range 5 {
				expect(ask(user, a, "GET /visit/visited"), name+strings.Repeat("+", visits))
			}
		}), 0)
		c.untilHit(c.a, func() { ask(user, a, "GET /visit/still") })
		c.untilHit(c.a, func() { ask(user, a, "GET /show/visited") })
	},
}
