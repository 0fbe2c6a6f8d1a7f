// Collects the tags of the statements that a loader runs through a Connector, so that its value ends when their rows change.

package fenceline

import (
	"context"
	"slices"
	"strings"
	"time"
)

// The most tags that the sidecar takes with a fill.
const maxTags = 2048

// Complete says that a loader computes its value only from the queries that it runs through a Connector, and the cached
// values that it reads, all with its own context. The value then needs no rule, and keeps its namespace's TTL. If one of
// its statements cannot be judged, the value is cached as if Complete had not been called.
//
// Call it before the loader returns. Like DependsOn, it panics on a context that does not come from a loader.
func Complete(ctx context.Context) {
	declared := dependenciesIn(ctx)
	declared.mutex.Lock()
	defer declared.mutex.Unlock()
	declared.isComplete = true
}

// What the statements of one call of a loader have read.
type loadQueries struct {
	tags map[string]struct{}
	// There were too many tags, so each stands for its whole table.
	areWidened bool
	// A statement gave no tags.
	isUnproved bool
	// How long before the loader the oldest of their transactions began.
	earlier time.Duration
}

func (q *loadQueries) addTag(tag string) {
	if q.tags == nil {
		q.tags = map[string]struct{}{}
	}
	if len(q.tags) == maxTags && !q.areWidened {
		narrow := q.tags
		q.tags, q.areWidened = map[string]struct{}{}, true
		for tag := range narrow {
			q.addTag(tag)
		}
	}
	if q.areWidened {
		// A tag's last part has no colon. See schemas/src/tags.rs.
		tag = tag[:strings.LastIndexByte(tag, ':')+1] + "*"
	}
	if len(q.tags) < maxTags {
		q.tags[tag] = struct{}{}
	} else {
		q.isUnproved = true
	}
}

func (q *loadQueries) sortedTags() (tags []string) {
	for tag := range q.tags {
		tags = append(tags, tag)
	}
	slices.Sort(tags)
	return tags
}

func (e enclosingLoads) addTags(tags []string) {
	e.update(func(l *openLoad) {
		for _, tag := range tags {
			l.queries.addTag(tag)
		}
	})
}

func (e enclosingLoads) forbidProof() {
	e.update(func(l *openLoad) { l.queries.isUnproved = true })
}

// A transaction from before the loader may show rows as they were then, and writes that will be rolled back.
func (e enclosingLoads) addTransaction(began time.Duration, hasWritten bool) {
	e.update(func(l *openLoad) {
		if began < l.began {
			l.queries.earlier, l.isUnstorable = max(l.queries.earlier, l.began-began), l.isUnstorable || hasWritten
		}
	})
}

// Half of the receipts are kept for other values. Further statements run on the database, since tags can be widened.
func (e enclosingLoads) haveRoomForQueryHit() bool {
	hasRoom := true
	e.update(func(l *openLoad) { hasRoom = hasRoom && len(l.receipts) < maxReceipts/2 })
	return hasRoom
}
