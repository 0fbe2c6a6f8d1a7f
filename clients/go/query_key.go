// Turns a statement's arguments into the sidecar's parameters, and the statement into its key.

package fenceline

import (
	"crypto/sha256"
	"database/sql/driver"
	"encoding/base64"
	"encoding/binary"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"
)

const (
	// A statement that is larger, with its arguments, is not sent to the sidecar.
	maxOfferedBytes = 1 << 20
	// The most pointers, Valuers and slices around a value.
	maxArgumentDepth = 4
)

var arrayEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// A statement as the sidecar is to know it.
type offer struct {
	// The context, the SQL and the parameters, with which FL.QUERY and FL.TAGS end.
	words []string
	// An unambiguous encoding of all that decides the result.
	identity   []byte
	knowsTimes bool
}

// It fails if an argument is of a type that the driver might send in a way of its own.
func newOffer(st *statement, check *check) (o offer, ok bool) {
	if len(st.sql) > maxOfferedBytes {
		return o, false
	}
	o.knowsTimes = check.decoding.knowsTimes
	o.words = append(make([]string, 0, 2+len(st.args)), check.context, st.sql)
	o.identity = append(make([]byte, 0, 64+len(st.sql)+32*len(st.args)), check.keySeed[:]...)
	// A driver may decode the rows of a prepared statement differently.
	o.identity = appendText(appendBool(o.identity, st.prepared != nil), st.sql)
	for _, arg := range st.args {
		parameter := o.add(arg.Value, 0)
		if o.words = append(o.words, parameter); parameter == "" || arg.Name != "" {
			return o, false
		}
	}
	return o, true
}

func (o *offer) key() string {
	sum := sha256.Sum256(o.identity)
	return "fl:q:" + base64.RawURLEncoding.EncodeToString(sum[:24])
}

// Adds a value to the identity and returns its parameter, or "" if it has none. pgx leaves arguments as the caller gave them.
func (o *offer) add(value any, depth int) (parameter string) {
	if value == nil {
		o.identity = appendText(o.identity, "")
		return "n"
	}
	reflected := reflect.ValueOf(value)
	o.identity = appendText(appendText(o.identity, reflected.Type().String()), reflected.Type().PkgPath())
	moment, isTime := value.(time.Time)
	_, isValuer := value.(driver.Valuer)
	_, isTimePointer := value.(*time.Time)
	switch {
	case depth > maxArgumentDepth || len(o.identity) > maxOfferedBytes:
	case isTime && o.knowsTimes:
		_, offset := moment.Zone()
		o.identity = appendNumbers(o.identity, moment.Unix(), int64(moment.Nanosecond()), int64(offset))
		return "o"
	case isValuer:
		if plain, err := driver.DefaultParameterConverter.ConvertValue(value); err == nil {
			return o.add(plain, depth+1)
		}
	case reflected.NumMethod() == 0 || isTimePointer:
		// A driver may prefer a method, such as String, to the underlying value.
		return o.addByKind(reflected, depth)
	}
	return ""
}

func (o *offer) addByKind(value reflect.Value, depth int) (parameter string) {
	switch kind := value.Kind(); {
	case value.CanInt():
		parameter = "i" + strconv.FormatInt(value.Int(), 10)
	case value.CanUint():
		parameter = "i" + strconv.FormatUint(value.Uint(), 10)
	case value.CanFloat():
		o.identity = binary.AppendUvarint(o.identity, math.Float64bits(value.Float()))
		return "o"
	case kind == reflect.Bool:
		o.identity = appendBool(o.identity, value.Bool())
		return "o"
	case kind == reflect.Pointer && value.IsNil():
		return o.add(nil, depth+1)
	case kind == reflect.Pointer:
		return o.add(value.Elem().Interface(), depth+1)
	case kind != reflect.String && kind != reflect.Slice || len(o.identity)+value.Len() > maxOfferedBytes:
		return ""
	case kind == reflect.String:
		parameter = "t" + value.String()
	case value.IsNil():
		// Drivers differ on whether this is NULL or empty.
		parameter = "o"
	case value.Type().Elem().Kind() == reflect.Uint8:
		// The database may parse bytes as text, as it does JSON.
		parameter = "t" + string(value.Bytes())
	default:
		return o.addArray(value, depth)
	}
	o.identity = appendText(o.identity, parameter)
	return parameter
}

// Gives the text of a PostgreSQL array of integers or strings.
func (o *offer) addArray(slice reflect.Value, depth int) (parameter string) {
	o.identity = appendText(o.identity, "["+strconv.Itoa(slice.Len()))
	items := make([]string, slice.Len())
	for i := range items {
		element := slice.Index(i).Interface()
		switch item := o.add(element, depth+1); {
		case item == "" || item == "o" || reflect.Indirect(reflect.ValueOf(element)).Kind() == reflect.Slice:
			return ""
		case item == "n":
			items[i] = "NULL"
		case item[0] == 'i':
			items[i] = item[1:]
		default:
			items[i] = `"` + arrayEscapes.Replace(item[1:]) + `"`
		}
	}
	return "t{" + strings.Join(items, ",") + "}"
}
