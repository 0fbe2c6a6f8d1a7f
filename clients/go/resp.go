// The part of RESP3 that the client needs. It is written by hand so that the module has no dependencies.

package fenceline

import (
	"bufio"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
)

var errProtocol = errors.New("fenceline: the reply is not RESP3")

type connection struct {
	net.Conn
	reader *bufio.Reader
}

// Connects, and switches the connection to RESP3.
func dial(options Options) (*connection, error) {
	socket, err := net.DialTimeout("unix", options.Socket, options.Timeout)
	if err != nil {
		return nil, err
	}
	c := &connection{socket, bufio.NewReader(socket)}
	replies, err := c.call(options.Timeout, []string{"HELLO", "3"})
	if err == nil {
		err, _ = replies[0].(error)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Sends the commands together, and returns a reply for each. The timeout applies to each reply.
func (c *connection) call(timeout time.Duration, commands ...[]string) ([]any, error) {
	replies := make([]any, len(commands))
	for i := range replies {
		err := c.SetDeadline(time.Now().Add(timeout))
		if err == nil && i == 0 {
			err = c.send(commands...)
		}
		if err == nil {
			replies[i], err = receive(c.reader)
		}
		if err != nil {
			return nil, err
		}
	}
	return replies, nil
}

func (c *connection) send(commands ...[]string) error {
	line := func(request []byte, kind byte, number int) []byte {
		return append(strconv.AppendInt(append(request, kind), int64(number), 10), "\r\n"...)
	}
	var request []byte
	for _, words := range commands {
		request = line(request, '*', len(words))
		for _, word := range words {
			request = append(append(line(request, '$', len(word)), word...), "\r\n"...)
		}
	}
	_, err := c.Write(request)
	return err
}

// Reads one reply: nil, []byte, int64, RefusedError, []any or map[string]any.
func receive(reader *bufio.Reader) (any, error) {
	line, err := reader.ReadString('\n')
	if err != nil {
		return nil, err
	}
	kind, text := line[0], strings.TrimSuffix(line[1:], "\r\n")
	number, err := strconv.ParseInt(text, 10, 64)
	switch {
	case kind == '_':
		return nil, nil
	case kind == '+':
		return []byte(text), nil
	case kind == '-':
		return RefusedError(text), nil
	case err == nil && kind == ':':
		return number, nil
	case err != nil || number < 0 || number > 1<<40:
		return nil, errProtocol
	case kind == '$':
		bytes := make([]byte, number+2)
		_, err := io.ReadFull(reader, bytes)
		return bytes[:number:number], err
	case kind == '*':
		return receiveAll(reader, number)
	case kind == '%':
		items, err := receiveAll(reader, 2*number)
		fields := map[string]any{}
		for ; len(items) > 0; items = items[2:] {
			name, _ := items[0].([]byte)
			fields[string(name)] = items[1]
		}
		return fields, err
	}
	return nil, errProtocol
}

func receiveAll(reader *bufio.Reader, count int64) ([]any, error) {
	items := make([]any, 0, min(count, 16))
	for range count {
		item, err := receive(reader)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}
