// Logs each reason for caching no queries once.

package fenceline

import (
	"log/slog"
	"sync"
)

// The most reasons that are logged.
const maxWarnings = 64

type warnings struct {
	mutex  sync.Mutex
	logged map[string]bool
}

func (w *warnings) once(reason, message string, attributes ...any) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	if !w.logged[reason] && len(w.logged) < maxWarnings {
		w.logged[reason] = true
		slog.Warn("fenceline: queries go to the database: "+message, append([]any{"reason", reason}, attributes...)...)
	}
}
