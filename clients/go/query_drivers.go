// The drivers whose results are cached, and what decides how each of their connections decodes a row.

package fenceline

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"errors"
	"fmt"
	"hash"
	"reflect"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"time"
)

const pgxPackage = "github.com/jackc/pgx/v5/stdlib"

var dialectsByPackage = map[string]dialect{
	pgxPackage:                       postgres,
	"github.com/lib/pq":              postgres,
	"github.com/go-sql-driver/mysql": mysql,
}

// Each gives one row, which shows the driver's settings for times and numbers.
var probes = map[dialect]string{
	postgres: "select timestamptz '2001-02-03 04:05:06+00', timestamp '2001-02-03 04:05:06', date '2001-02-03', " +
		"timestamp 'infinity', timestamp '-infinity', 1.1::float4, 1.10",
	mysql: "select cast('2001-02-03 04:05:06' as datetime)",
}

type driverKind struct {
	// The package of its connections.
	name    string
	isKnown bool
	dialect dialect
	// The application's own code runs whenever the connection leaves the pool, and may change the session unseen.
	hasResetHook bool
}

func kindOf(c driver.Conn) driverKind {
	value := reflect.Indirect(reflect.ValueOf(c))
	kind := driverKind{name: value.Type().PkgPath()}
	if kind.dialect, kind.isKnown = dialectsByPackage[kind.name]; !kind.isKnown {
		kind.dialect = postgres
	}
	kind.hasResetHook = kind.name == pgxPackage && !isPgxDefault(value.FieldByName("resetSessionFunc"))
	return kind
}

// Whether the function is pgx's own, which does nothing, and not one from OptionResetSession.
func isPgxDefault(function reflect.Value) bool {
	if function.Kind() != reflect.Func || function.IsNil() {
		return false
	}
	file, _ := runtime.FuncForPC(function.Pointer()).FileLine(function.Pointer())
	return strings.HasSuffix(file, "/stdlib/sql.go")
}

func isServerError(err error) bool {
	var ofPostgres interface{ SQLState() string }
	return errors.As(err, &ofPostgres) || fmt.Sprintf("%T", err) == "*mysql.MySQLError"
}

// How a connection turns rows into Go values. Two that have the same digest can share results.
type decoding struct {
	digest [sha256.Size]byte
	// The locations that its times can have, apart from fixed offsets.
	locations []*time.Location
	// False for MySQL's driver without parseTime, where nothing shows into which location it converts a parameter.
	knowsTimes bool
}

func probeDecoding(ctx context.Context, c driver.Conn, kind driverKind) (*decoding, error) {
	row, err := queryOneRow(ctx, c, probes[kind.dialect])
	if err != nil {
		return nil, err
	}
	d, sum := &decoding{locations: []*time.Location{time.UTC, time.Local}}, sha256.New()
	fmt.Fprintf(sum, "%s %q %q ", resultFormat, kind.name, versionsOf(kind.name))
	if kind.dialect == mysql {
		if err := hashMySQLSettings(sum, c); err != nil {
			return nil, err
		}
	}
	for _, value := range row {
		fmt.Fprintf(sum, "%T %q ", value, fmt.Sprint(value))
		if moment, ok := value.(time.Time); ok {
			d.locations, d.knowsTimes = append(d.locations, moment.Location()), true
			hashLocation(sum, moment.Location())
		}
	}
	sum.Sum(d.digest[:0])
	return d, nil
}

// Switches such as tinyInt1IsBool change values, and show in no query that lacks a table.
func hashMySQLSettings(sum hash.Hash, c driver.Conn) error {
	config := reflect.Indirect(reflect.Indirect(reflect.ValueOf(c)).FieldByName("cfg"))
	if config.Kind() != reflect.Struct {
		return errors.New("the settings of this version of the driver cannot be read")
	}
	for i := range config.NumField() {
		if name, field := config.Type().Field(i).Name, config.Field(i); field.Kind() == reflect.Bool || name == "timeTruncate" {
			fmt.Fprintf(sum, "%s=%v ", name, field)
		}
	}
	return nil
}

// A name is not enough, since every process calls its own location Local.
func hashLocation(sum hash.Hash, location *time.Location) {
	fmt.Fprintf(sum, "%q ", location)
	for at := time.Date(1900, 1, 1, 0, 0, 0, 0, location); at.Year() < 2037; {
		name, offset := at.Zone()
		fmt.Fprintf(sum, "%d %q %d ", at.Unix(), name, offset)
		_, next := at.ZoneBounds()
		if !next.After(at) {
			break
		}
		at = next
	}
}

var buildInfo = sync.OnceValues(debug.ReadBuildInfo)

// The driver's version, and the program's name, since a program may teach its driver further types.
func versionsOf(driverPackage string) (versions []string) {
	if info, ok := buildInfo(); ok {
		versions = append(versions, info.Path)
		for _, module := range info.Deps {
			if strings.HasPrefix(driverPackage, module.Path) {
				if module.Replace != nil {
					module = module.Replace
				}
				versions = append(versions, module.Path, module.Version)
			}
		}
	}
	return versions
}

// Runs a statement of the cache's own, which no scope learns of. The row has at least one column.
func queryOneRow(ctx context.Context, c driver.Conn, sql string) ([]driver.Value, error) {
	rows, err := queryOrPrepare(ctx, c, sql, nil)
	if err != nil {
		return nil, err
	}
	row := make([]driver.Value, max(len(rows.Columns()), 1))
	err = rows.Next(row[:len(rows.Columns())])
	for i, value := range row {
		if bytes, ok := value.([]byte); ok {
			row[i] = string(bytes)
		}
	}
	return row, errors.Join(err, rows.Close())
}
