// Makes each HTTP request a scope, and carries a user's token from one request to the next.
//
// The token is not signed, so no secret has to reach every pod. It grants nothing: whatever it says, it can only make the
// request that carries it miss, and what is sent back is printed anew from its parsed parts.

package fenceline

import (
	"cmp"
	"context"
	"net/http"
	"reflect"
	"strings"
	"time"
)

const (
	tokenCookie = "fenceline_token"
	tokenHeader = "Fenceline-Token"
)

// Middleware makes each request a scope. The queries of GET and HEAD requests use the query cache, if they run through a
// Connector with the request's context. A user's reads show that user's writes in every pod, by way of the cookie
// fenceline_token, or of the header Fenceline-Token if an API client copies it from a response to its next requests.
//
// A route that has written a table in a GET request no longer reads that table from the cache. The route is the pattern
// of next, if that is a ServeMux, or else of the ServeMux that called this handler. With neither, all requests count as
// one route: use MiddlewareWithRoutes then.
func (c *Client) Middleware(next http.Handler) http.Handler {
	return c.MiddlewareWithRoutes(next, func(r *http.Request) string {
		if mux, ok := next.(*http.ServeMux); ok {
			_, pattern := mux.Handler(r)
			return pattern
		}
		// Go 1.22 has no such field.
		if pattern := reflect.ValueOf(r).Elem().FieldByName("Pattern"); pattern.IsValid() {
			return pattern.String()
		}
		return ""
	})
}

// MiddlewareWithRoutes is Middleware with a function that names a request's route, such as "/users/{id}".
func (c *Client) MiddlewareWithRoutes(next http.Handler, routeOf func(*http.Request) string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, isSafe := scopeOf(r.Context()), r.Method == http.MethodGet || r.Method == http.MethodHead
		// A WebSocket begins as a GET, and may then do anything.
		mayCache := isSafe && r.Header.Get("Upgrade") == ""
		// An outer handler may have left the request out.
		mayCache = mayCache && (s.request == nil || s.wantsQueryCache)
		if s.request != nil && s.request.route != nil {
			// A request within a request belongs to the outer one.
			s.wantsQueryCache = mayCache
			next.ServeHTTP(w, r.WithContext(s.attach(r.Context())))
			return
		}
		s.token = s.valueToken().Merge(receivedToken(r))
		s.request, s.wantsQueryCache = &request{began: now(), route: &route{}}, mayCache
		// These run even if the user has left.
		lasting := context.WithoutCancel(r.Context())
		if mayCache {
			s.request.route = c.routes.named(routeOf(r))
			defer s.request.route.learn(lasting, &s.request.writes)
		}
		response := &tokenWriter{ResponseWriter: w, isSafe: isSafe, tokenFields: func() http.Header {
			maxLag := time.Duration(cmp.Or(c.maxLagMs.Load(), commitLifeMs)) * time.Millisecond
			return tokenFields(s.tokenByTable(lasting, maxLag), r)
		}}
		defer response.finish()
		inner := r.WithContext(s.attach(r.Context()))
		// The server removes the temporary files of a form only from the request that it made.
		defer func() { r.MultipartForm = inner.MultipartForm }()
		next.ServeHTTP(response, inner)
	})
}

func receivedToken(r *http.Request) (token Token) {
	if text := r.Header.Get(tokenHeader); text != "" {
		token = ParseToken(text)
	}
	if cookie, err := r.Cookie(tokenCookie); err == nil {
		token = token.Merge(ParseToken(cookie.Value))
	}
	return token
}

func tokenFields(token Token, r *http.Request) http.Header {
	if token == (Token{}) {
		return nil
	}
	cookie := http.Cookie{
		Name:     tokenCookie,
		Value:    token.String(),
		Path:     "/",
		MaxAge:   commitLifeMs / 1000,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
		Secure:   r.TLS != nil || strings.EqualFold(r.Header.Get("X-Forwarded-Proto"), "https"),
	}
	return http.Header{tokenHeader: {cookie.Value}, "Set-Cookie": {cookie.String()}}
}
