// Adds the token to a response as late as it can.

package fenceline

import (
	"bufio"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
)

// About as much as net/http itself holds back until the handler returns.
const maxHeldBytes = 4096

// Holds back the start of a response that may carry a token, so that the token also covers a commit that follows the
// handler's last Write. Other responses pass straight through.
type tokenWriter struct {
	http.ResponseWriter
	isSafe bool
	// Gives the header fields that carry the token, if there is one.
	tokenFields func() http.Header

	// Zero until the handler has chosen one.
	status int
	// The header as it was at that moment. Nil unless the response is being held.
	heldHeader http.Header
	heldBody   []byte
}

// Other answers to safe requests may be cached, and must stay the same for everyone.
func (w *tokenWriter) mayCarryToken(status int) bool {
	return !w.isSafe || status/100 == 3 && status != http.StatusNotModified
}

func (w *tokenWriter) WriteHeader(status int) {
	switch {
	case w.heldHeader != nil:
	case w.status != 0 || status < 200 && status != http.StatusSwitchingProtocols:
		w.ResponseWriter.WriteHeader(status)
	case w.mayCarryToken(status):
		w.status, w.heldHeader = status, w.Header().Clone()
	default:
		w.status = status
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *tokenWriter) Write(bytes []byte) (int, error) {
	w.begin()
	if w.heldHeader != nil && len(w.heldBody)+len(bytes) <= maxHeldBytes {
		w.heldBody = append(w.heldBody, bytes...)
		return len(bytes), nil
	}
	if err := w.release(); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(bytes)
}

// A body without a status means 200. The inner writer is left to conclude that itself where it can, since some only
// detect the content type then.
func (w *tokenWriter) begin() {
	if w.status == 0 {
		if w.status = http.StatusOK; w.mayCarryToken(w.status) {
			w.heldHeader = w.Header().Clone()
		}
	}
}

func (w *tokenWriter) release() (err error) {
	if w.heldHeader == nil {
		return nil
	}
	// What the handler has set since it chose the status is put back afterwards, since it may be a trailer.
	later, token := maps.Clone(w.Header()), w.tokenFields()
	w.setHeader(w.heldHeader, token)
	defer w.setHeader(later, token)
	if w.status != http.StatusOK || len(w.heldBody) == 0 {
		w.ResponseWriter.WriteHeader(w.status)
	}
	if len(w.heldBody) > 0 {
		_, err = w.ResponseWriter.Write(w.heldBody)
	}
	w.heldHeader, w.heldBody = nil, nil
	return err
}

func (w *tokenWriter) setHeader(fields, more http.Header) {
	header := w.Header()
	clear(header)
	maps.Copy(header, fields)
	for name, values := range more {
		header[name] = slices.Concat(header[name], values)
	}
}

// Called when the handler has returned or panicked.
func (w *tokenWriter) finish() {
	if w.status == 0 && w.mayCarryToken(http.StatusOK) {
		w.setHeader(maps.Clone(w.Header()), w.tokenFields())
	}
	_ = w.release()
}

// ReadFrom keeps the server's fast path for files.
func (w *tokenWriter) ReadFrom(source io.Reader) (int64, error) {
	if w.begin(); w.heldHeader != nil {
		return io.Copy(struct{ io.Writer }{w}, source)
	}
	return io.Copy(w.ResponseWriter, source)
}

func (w *tokenWriter) FlushError() error {
	w.begin()
	if err := w.release(); err != nil {
		return err
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *tokenWriter) Flush() { _ = w.FlushError() }

func (w *tokenWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := w.release(); err != nil {
		return nil, nil, err
	}
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

// CloseNotify is deprecated in net/http, but some routers panic without it.
func (w *tokenWriter) CloseNotify() <-chan bool {
	if notifier, ok := w.ResponseWriter.(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return nil
}

// Unwrap serves http.ResponseController.
func (w *tokenWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
