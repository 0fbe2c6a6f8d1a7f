// Scopes, routes and tokens of HTTP requests.

package fenceline

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// Each route reads the table in its path, and then writes the one in the query, if any.
func (w *world) site() http.Handler {
	mux := http.NewServeMux()
	handle := func(response http.ResponseWriter, r *http.Request) {
		var value string
		_ = w.db.QueryRowContext(r.Context(), "select a from "+r.PathValue("table")).Scan(&value)
		if r.URL.Query().Has("redirect") {
			response.WriteHeader(http.StatusSeeOther)
		}
		fmt.Fprint(response, value)
		if table := r.URL.Query().Get("write"); table != "" {
			must(w.db.ExecContext(r.Context(), "delete from "+table))
		}
	}
	mux.HandleFunc("/show/{table}", handle)
	mux.HandleFunc("/count/{table}", handle)
	return w.client.Middleware(mux)
}

func ask(site http.Handler, request string, headers ...string) (string, *http.Response) {
	method, target, _ := strings.Cut(request, " ")
	r, recorder := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	site.ServeHTTP(recorder, r)
	return recorder.Body.String(), recorder.Result()
}

func expectBody(t *testing.T, site http.Handler, request, wanted string, headers ...string) {
	t.Helper()
	if body, _ := ask(site, request, headers...); body != wanted {
		t.Errorf("%s with %q gave %q", request, headers, body)
	}
}

func TestOnlyGetAndHeadUseTheCache(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item")
	for method, wanted := range map[string]string{"GET": "old", "HEAD": "old", "POST": "new", "DELETE": "new"} {
		expectBody(t, w.site(), method+" /show/item", wanted)
	}
	expectBody(t, w.site(), "GET /show/item", "new", "Upgrade", "websocket")
	leftOut := http.HandlerFunc(func(response http.ResponseWriter, r *http.Request) {
		w.site().ServeHTTP(response, r.WithContext(WithoutQueryCache(r.Context())))
	})
	expectBody(t, leftOut, "GET /show/item", "new")
	expectBody(t, w.client.Middleware(leftOut), "GET /show/item", "new")
}

func TestTokenCarriesTheTablesThatWereWrittenEvenAfterTheBody(t *testing.T) {
	for _, carrier := range [][2]string{{tokenHeader, ""}, {"Cookie", tokenCookie + "="}} {
		w := newWorld(t, QueryOptions{})
		w.cacheOld("item", "other")
		_, response := ask(w.site(), "POST /show/item?write=item")
		token, cookie := response.Header.Get(tokenHeader), response.Cookies()[0]
		if cookie.Value != token || !cookie.HttpOnly || !strings.HasSuffix(token, "~"+tableNamed("item").String()) {
			t.Errorf("it sent %v", response.Header)
		}
		expectBody(t, w.site(), "GET /show/item", "old", carrier[0], carrier[1]+"junk")
		expectBody(t, w.site(), "GET /show/other", "old", carrier[0], carrier[1]+token)
		expectBody(t, w.site(), "GET /show/item", "new", carrier[0], carrier[1]+token)
	}
}

func TestTablesOfACommitThatIsOlderThanMaxLagAreDropped(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item")
	for ageMs, wanted := range map[int64]tableSet{0: allTables, 31_000: tableNamed("other")} {
		_, response := ask(w.site(), "POST /show/item?write=other", tokenHeader, fmt.Sprint(unixMs()-ageMs))
		if token := ParseToken(response.Header.Get(tokenHeader)); token.tables() != wanted {
			t.Errorf("%d: it sent %v", ageMs, token)
		}
	}
	expectBody(t, w.site(), "GET /show/item", "old", tokenHeader, fmt.Sprint(unixMs()-31_000))
}

func TestAnswerToAGetHasATokenOnlyIfItRedirects(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	for request, hasToken := range map[string]bool{
		"GET /show/item?write=item": false, "GET /show/item?write=item&redirect": true, "POST /show/item": false,
	} {
		if _, response := ask(w.site(), request); (len(response.Cookies()) > 0) != hasToken {
			t.Errorf("%s sent %v", request, response.Header)
		}
	}
}

func TestRouteThatWroteATableInAGetReadsItFromTheDatabase(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item", "other")
	ask(w.site(), "GET /count/other?write=item")
	ask(w.site(), "POST /show/other?write=item")
	expectBody(t, w.site(), "GET /count/item", "new")
	expectBody(t, w.site(), "GET /count/other", "old")
	expectBody(t, w.site(), "GET /show/item", "old")
}

func TestRouteWhoseWriteTheSidecarCouldNotJudgeIsDoubtedOnlyForAWhile(t *testing.T) {
	w := newWorld(t, QueryOptions{})
	w.cacheOld("item")
	w.change(func() { w.isStarting = true })
	ask(w.site(), "GET /count/view?write=other")
	w.change(func() { w.isStarting = false })
	expectBody(t, w.site(), "GET /count/item", "new")
	w.client.routes.named("/count/{table}").doubtedUntil -= routeDoubt
	expectBody(t, w.site(), "GET /count/item", "old")
}

func TestResponseIsOtherwiseTheSameAsWithoutTheMiddleware(t *testing.T) {
	client := newWorld(t, QueryOptions{}).client
	for name, handle := range map[string]func(http.ResponseWriter){
		"nothing": func(http.ResponseWriter) {},
		"long":    func(w http.ResponseWriter) { fmt.Fprint(w, "<html>"); fmt.Fprint(w, strings.Repeat("x", 9000)) },
		"copied":  func(w http.ResponseWriter) { _, _ = io.Copy(w, io.LimitReader(strings.NewReader("abc"), 2)) },
		"flushed": func(w http.ResponseWriter) { w.(http.Flusher).Flush(); fmt.Fprint(w, "a") },
		"hints":   func(w http.ResponseWriter) { w.WriteHeader(http.StatusEarlyHints); w.WriteHeader(http.StatusCreated) },
		"late header and trailer": func(w http.ResponseWriter) {
			w.Header().Set("Trailer", "Sum")
			w.Header().Set("Early", "1")
			fmt.Fprint(w, "a")
			w.Header().Set("Early", "2")
			w.Header().Set("Sum", "1")
		},
	} {
		handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { NoteCommit(r.Context()); handle(w) })
		var seen [2]string
		for i, handler := range []http.Handler{handler, client.Middleware(handler)} {
			server := httptest.NewServer(handler)
			response := must(server.Client().Post(server.URL, "", nil))
			body := must(io.ReadAll(response.Body))
			if server.Close(); len(response.Cookies()) != i {
				t.Errorf("%s: it sent %v", name, response.Header)
			}
			for _, name := range []string{"Date", "Set-Cookie", tokenHeader} {
				response.Header.Del(name)
			}
			seen[i] = fmt.Sprint(response.Status, response.Header, response.Trailer, string(body))
		}
		if seen[0] != seen[1] {
			t.Errorf("%s: %.200q", name, seen)
		}
	}
}
