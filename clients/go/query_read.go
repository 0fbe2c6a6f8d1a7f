// Answers a query from the cache, or prepares to store what the database answers.

package fenceline

import (
	"slices"
	"strconv"
	"time"
)

// A stored result begins with the sidecar's header, and that with the set of tables that the statement reads.
const headerBytes = 40

func tablesRead(header []byte) tableSet { return tableSet(header[:len(tableSet{})]) }

// Returns the cached rows, or a recorder for those of the database, or neither. Enclosing loaders get the hit's receipt or the
// statement's tags.
func (c *conn) consultCache(st *statement) (*cachedRows, *recorder) {
	s := &st.scope
	mayCache := s.usesQueryCache() && (c.transaction == nil || c.transaction.isTransparent) && s.enclosing.haveRoomForQueryHit()
	if st.effect.has(bypasses) || st.isOutdated || !mayCache && !s.isNested() || st.ctx.Err() != nil || !c.isChecked(st.ctx) {
		return nil, nil
	}
	o, ok := newOffer(st, &c.check)
	if !ok {
		return nil, nil
	}
	st.wasOffered = true
	if mayCache {
		if hit, recorder, isAnswered := c.lookUp(st, &o); isAnswered {
			return hit, recorder
		}
	}
	if s.isNested() {
		reply := c.connector.client.queries.call(st.ctx, append([]string{"FL.TAGS"}, o.words...))
		if tags, ok := replyOfKind(reply, "ok", 1); ok && c.check.isValid() {
			st.judge(textsOf(tags))
		}
	}
	return nil, nil
}

// The sidecar has found it a plain read, so any function that was unknown here is harmless.
func (st *statement) judge(tags []string) {
	st.effect, st.isJudged = reads, true
	st.scope.enclosing.addTags(tags)
}

// If isAnswered is false, there is a result that may not be used, and so the statement's tags are still unknown.
func (c *conn) lookUp(st *statement, o *offer) (_ *cachedRows, _ *recorder, isAnswered bool) {
	client, s, key := c.connector.client, &st.scope, o.key()
	excluded := c.connector.excluded.union(s.request.route.excluded())
	sinceMs, written := s.tokenByTable(st.ctx, c.check.maxLag).queryCondition()
	// A hit from the map has no receipt and no age, which a loader needs.
	if !s.isNested() && s.firstRead == nil {
		if hit, ok := client.session.get(key); ok {
			if rows := c.serve(st, hit.value, excluded.union(written), c.check.maxLag); rows != nil {
				return rows, nil, true
			}
		}
	}

	client.session.requestMap()
	command := []string{"FL.QUERY", key, strconv.FormatInt(sinceMs, 10), written.String()}
	reply := client.queries.call(st.ctx, append(command, o.words...))
	if hit, ok := replyOfKind(reply, "hit", 3); ok {
		value, _ := hit[0].([]byte)
		ageMs, _ := hit[1].(int64)
		rows := c.serve(st, value, excluded, time.Duration(ageMs)*time.Millisecond)
		if rows != nil {
			s.enclosing.addReceipt(textOf(hit[2]))
		}
		return rows, nil, rows != nil
	}
	miss, ok := replyOfKind(reply, "miss", 4)
	if !ok || !c.check.isValid() {
		return nil, nil, true
	}
	header, _ := miss[1].([]byte)
	maxBytes, _ := miss[2].(int64)
	tags := textsOf(miss[3:])
	if st.judge(tags); len(header) != headerBytes || tablesRead(header).intersects(excluded) {
		return nil, nil, true
	}
	client.queryMisses.Add(1)
	return nil, &recorder{
		client:   client,
		decoding: c.check.decoding,
		key:      key,
		lease:    textOf(miss[0]),
		tags:     tags,
		maxBytes: int(maxBytes),
		value:    header,
	}, true
}

// Returns nil if the value reads one of the avoided tables, or cannot be used for another reason.
func (c *conn) serve(st *statement, value []byte, avoided tableSet, age time.Duration) *cachedRows {
	if len(value) < headerBytes || tablesRead(value).intersects(avoided) || !c.check.isValid() {
		return nil
	}
	rows := decodeResult(value[headerBytes:], c.check.decoding)
	if rows == nil {
		return nil
	}
	st.scope.request.noteHit(age)
	c.connector.client.queryHits.Add(1)
	if c.driver.dialect == mysql {
		c.lastHit = &statement{sql: st.sql, args: slices.Clone(st.args)}
	}
	return rows
}
