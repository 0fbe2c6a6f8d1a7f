// Calls a driver as database/sql would: through its newest interface, or else through an older one.

package fenceline

import (
	"context"
	"database/sql/driver"
	"errors"
)

func hasDirectPath(c driver.Conn) bool {
	switch c.(type) {
	case driver.QueryerContext, driver.Queryer, driver.ExecerContext, driver.Execer:
		return true
	}
	return false
}

// Uses the first of the candidates that is a checker.
func checkNamedValue(value *driver.NamedValue, candidates ...any) error {
	for _, candidate := range candidates {
		if checker, ok := candidate.(driver.NamedValueChecker); ok {
			return checker.CheckNamedValue(value)
		}
	}
	return driver.ErrSkip
}

func queryDirectly(ctx context.Context, c driver.Conn, sql string, args []driver.NamedValue) (driver.Rows, error) {
	switch c := c.(type) {
	case driver.QueryerContext:
		return c.QueryContext(ctx, sql, args)
	case driver.Queryer:
		return withPlainValues(ctx, args, func(values []driver.Value) (driver.Rows, error) { return c.Query(sql, values) })
	}
	return nil, driver.ErrSkip
}

func execDirectly(ctx context.Context, c driver.Conn, sql string, args []driver.NamedValue) (driver.Result, error) {
	switch c := c.(type) {
	case driver.ExecerContext:
		return c.ExecContext(ctx, sql, args)
	case driver.Execer:
		return withPlainValues(ctx, args, func(values []driver.Value) (driver.Result, error) { return c.Exec(sql, values) })
	}
	return nil, driver.ErrSkip
}

func queryPrepared(ctx context.Context, s driver.Stmt, args []driver.NamedValue) (driver.Rows, error) {
	if s, ok := s.(driver.StmtQueryContext); ok {
		return s.QueryContext(ctx, args)
	}
	return withPlainValues(ctx, args, s.Query)
}

func execPrepared(ctx context.Context, s driver.Stmt, args []driver.NamedValue) (driver.Result, error) {
	if s, ok := s.(driver.StmtExecContext); ok {
		return s.ExecContext(ctx, args)
	}
	return withPlainValues(ctx, args, s.Exec)
}

// Prepares the statement if the driver asks for that. It gives ErrSkip only if the number of arguments is wrong, which
// database/sql then reports.
func queryOrPrepare(ctx context.Context, c driver.Conn, sql string, args []driver.NamedValue) (driver.Rows, error) {
	inner, err := queryDirectly(ctx, c, sql, args)
	if err != driver.ErrSkip {
		return inner, err
	}
	s, err := prepare(ctx, c, sql)
	if err != nil {
		return nil, err
	}
	if wanted := s.NumInput(); wanted >= 0 && wanted != len(args) {
		err = driver.ErrSkip
	} else if inner, err = queryPrepared(ctx, s, args); err == nil {
		return preparedRows{fullRows{inner}, s}, nil
	}
	_ = s.Close()
	return nil, err
}

// Rows that close their statement.
type preparedRows struct {
	fullRows
	statement driver.Stmt
}

func (r preparedRows) Close() error {
	defer r.statement.Close()
	return r.fullRows.Close()
}

func prepare(ctx context.Context, c driver.Conn, sql string) (driver.Stmt, error) {
	if c, ok := c.(driver.ConnPrepareContext); ok {
		return c.PrepareContext(ctx, sql)
	}
	s, err := c.Prepare(sql)
	if err == nil && ctx.Err() != nil {
		_ = s.Close()
		return nil, ctx.Err()
	}
	return s, err
}

func begin(ctx context.Context, c driver.Conn, options driver.TxOptions) (driver.Tx, error) {
	if c, ok := c.(driver.ConnBeginTx); ok {
		return c.BeginTx(ctx, options)
	} else if options.Isolation != 0 {
		return nil, errors.New("sql: driver does not support non-default isolation level")
	} else if options.ReadOnly {
		return nil, errors.New("sql: driver does not support read-only transactions")
	}
	tx, err := c.Begin()
	if err == nil && ctx.Err() != nil {
		_ = tx.Rollback()
		return nil, ctx.Err()
	}
	return tx, err
}

func withPlainValues[T any](ctx context.Context, args []driver.NamedValue, call func([]driver.Value) (T, error)) (none T, _ error) {
	values := make([]driver.Value, len(args))
	for i, arg := range args {
		if values[i] = arg.Value; arg.Name != "" {
			return none, errors.New("sql: driver does not support the use of Named Parameters")
		}
	}
	if ctx.Err() != nil {
		return none, ctx.Err()
	}
	return call(values)
}

func numbered(values []driver.Value) []driver.NamedValue {
	args := make([]driver.NamedValue, len(values))
	for i, value := range values {
		args[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	return args
}
