// The way in to the query cache: a connector for database/sql.

package fenceline

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"slices"
	"strings"
	"sync/atomic"
)

// QueryOptions has a default for each field that is left zero.
type QueryOptions struct {
	// Exclude names tables that are always read from the database. The usual tables of sessions always are: session,
	// sessions and http_sessions.
	Exclude []string
}

// A logout must show at once, also to whoever else holds the session.
var sessionTables = []string{"session", "sessions", "http_sessions"}

// Connector puts the query cache in front of a driver's connector. Give the result to sql.OpenDB.
//
// A plain SELECT is cached if its context comes from a GET or HEAD request under Middleware, or from WithQueryCache. That
// needs the connections of pgx's stdlib (v5), lib/pq or go-sql-driver/mysql, so put other wrappers around this one. With
// any other driver everything is passed on, and writes are still followed.
func (c *Client) Connector(inner driver.Connector, options QueryOptions) driver.Connector {
	wrapper := &connector{Connector: inner, client: c}
	for _, name := range slices.Concat(sessionTables, options.Exclude) {
		bare := strings.Trim(name[strings.LastIndexByte(name, '.')+1:], "\"`")
		wrapper.excluded = wrapper.excluded.union(tableNamed(name)).union(tableNamed(bare))
	}
	return wrapper
}

// OpenDB is sql.Open with Connector around the driver.
func (c *Client) OpenDB(driverName, dataSourceName string, options QueryOptions) (*sql.DB, error) {
	// This is the only way to find a registered driver. It makes no connection.
	plain, err := sql.Open(driverName, dataSourceName)
	if err != nil {
		return nil, err
	}
	defer plain.Close()
	var inner driver.Connector = namedConnector{plain.Driver(), dataSourceName}
	if opener, ok := plain.Driver().(driver.DriverContext); ok {
		if inner, err = opener.OpenConnector(dataSourceName); err != nil {
			return nil, err
		}
	}
	return sql.OpenDB(c.Connector(inner, options)), nil
}

// Raw is Conn.Raw with the driver's own connection, where Conn.Raw itself gives the Connector's wrapper. What f does
// cannot be followed, so it counts as a write to all tables, and the connection uses no cache until it has been back in
// the pool (on MySQL, ever again).
func Raw(ctx context.Context, connection *sql.Conn, f func(driverConn any) error) error {
	return connection.Raw(func(driverConn any) error {
		wrapper, ok := driverConn.(interface{ wrapper() *conn })
		if !ok {
			return f(driverConn)
		}
		c := wrapper.wrapper()
		st := c.statement(ctx, "", nil)
		if st.effect, c.isHeld = unknownEffect, true; c.driver.dialect == mysql {
			st.effect |= spoilsSession
		}
		c.started(st)
		defer c.finished(st, nil)
		return f(c.inner)
	})
}

type connector struct {
	driver.Connector
	client   *Client
	excluded tableSet
	// No new connection is checked before this time, since one like it has been refused.
	pausedUntil atomic.Int64
}

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	inner, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return newConn(c, inner), nil
}

func (c *connector) Close() error {
	if closer, ok := c.Connector.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

// The connector of a driver that has none.
type namedConnector struct {
	driver driver.Driver
	name   string
}

func (c namedConnector) Connect(context.Context) (driver.Conn, error) { return c.driver.Open(c.name) }

func (c namedConnector) Driver() driver.Driver { return c.driver }
