package multipart_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	stdmultipart "mime/multipart"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/mercure/mercure/client/internal/multipart"
)

func readAll(in io.Reader, limit int) (got string) {
	r := multipart.NewReader(in, "B", limit)
	for {
		header, body, err := r.Next()
		if err != nil {
			return got + err.Error()
		}
		got += fmt.Sprintf("%s%q ", header.Get("H"), body)
	}
}

func TestParts(t *testing.T) {
	for stream, want := range map[string]string{
		"--B\r\n\r\none\r\n--B":                              `"one" unexpected EOF`, // with nothing after the delimiter
		"preamble\r\n--B \t\r\nH: 1\r\n\r\na\r\n\r\n--B--":   `1"a\r\n" EOF`,
		"--B\r\n--B\r\n\r\n--B\r\nH: 1\r\n\r\n--B--\r\nrest": `"" "" 1"" EOF`,
		"--B\nH: 1\n\na\r\n--B--":                            `1"a\r" EOF`,
		"--B\r\n\r\ncut":                                     "unexpected EOF",
		"--B\r\n\r\n123456789\r\n--B--":                      multipart.ErrTooLarge.Error(),
		"--B\r\n\r\n" + strings.Repeat("x", 100_000):         multipart.ErrTooLarge.Error(),
		"--B\r\nno header\r\n\r\n\r\n--B--":                  multipart.ErrMalformed.Error(),
	} {
		for _, in := range []io.Reader{strings.NewReader(stream), iotest.OneByteReader(strings.NewReader(stream))} {
			if got := readAll(in, 8); got != want {
				t.Errorf("%.60q gave %s, want %s", stream, got, want)
			}
		}
	}
	if got := readAll(strings.NewReader("--B\r\n\r\n\r\n--Bx\r\n--B--"), 8); got != `"\r\n--Bx" EOF` {
		t.Errorf("a line that starts like a delimiter gave %s", got)
	}
}

func FuzzWhatMultipartWritesIsRead(f *testing.F) {
	f.Add([]byte("a\r\n--\r\n"), []byte("\r"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		readAll(bytes.NewReader(first), 100) // whatever it is, it must end
		var stream bytes.Buffer
		w := stdmultipart.NewWriter(&stream)
		for _, body := range [][]byte{first, second} {
			part, _ := w.CreatePart(nil)
			_, _ = part.Write(body)
		}
		_ = w.Close()
		r := multipart.NewReader(iotest.HalfReader(&stream), w.Boundary(), stream.Len())
		for _, want := range [][]byte{first, second} {
			if _, got, err := r.Next(); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("got %q, %v, want %q", got, err, want)
			}
		}
		if _, _, err := r.Next(); !errors.Is(err, io.EOF) {
			t.Errorf("the end is %v", err)
		}
	})
}
