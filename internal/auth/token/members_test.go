package token

import (
	"bytes"
	"encoding/json"
	"testing"
	"unicode/utf8"
)

// FuzzMembers checks that objects and arrays are split as encoding/json reads them.
func FuzzMembers(f *testing.F) {
	for _, seed := range []string{
		`{}`, ` { } `, `[]`, `null`, `"{}"`, `{"a":1`, "{\"a\":\"\xff\"}", `{"":"","":{}}`,
		`{"sub":"a","sub":"b","Sub":"c","s\u0075b":"d"}`,
		`{"a\"b:":"c\\","d,":"}]\\\"{","\ud800":"\ud83d\ude00"}`,
		"{ \"a\" :\t[ 1 , [ ] , { \"b\" : [ \"]\" , null ] } ]\r\n, \"c\" : -1.5e3 }",
		"{\"a\":\"\u00a0\u0085\"}",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var want map[string]json.RawMessage
		valid := utf8.Valid(text) && json.Unmarshal(text, &want) == nil && want != nil
		if _, ok := parseObject(text); ok != valid {
			t.Fatalf("%q is an object: %v, want %v", text, ok, valid)
		}
		if valid {
			checkValue(t, bytes.TrimSpace(text))
		}
	})
}

func checkValue(t *testing.T, value json.RawMessage) {
	t.Helper()
	switch kindOf(value) {
	case isObject:
		checkObject(t, value)
	case isArray:
		checkArray(t, value)
	case isText:
		var want string
		if err := json.Unmarshal(value, &want); err != nil || textOf(value) != want {
			t.Fatalf("%s is %q, want %q (%v)", value, textOf(value), want, err)
		}
	default:
	}
}

func checkObject(t *testing.T, value json.RawMessage) {
	t.Helper()
	var want map[string]json.RawMessage
	if err := json.Unmarshal(value, &want); err != nil {
		t.Fatal(err)
	}
	o := membersOf(value)
	for _, m := range o {
		if want[string(m.name)] == nil {
			t.Fatalf("%s has no member %q", value, m.name)
		}
	}
	for name, member := range want {
		if !bytes.Equal(o.get(name), member) {
			t.Fatalf("%q of %s is %s, want %s", name, value, o.get(name), member)
		}
		checkValue(t, member)
	}
}

func checkArray(t *testing.T, value json.RawMessage) {
	t.Helper()
	var want []json.RawMessage
	if err := json.Unmarshal(value, &want); err != nil {
		t.Fatal(err)
	}
	n := 0
	for element := range itemsOf(value) {
		if n >= len(want) || !bytes.Equal(element, want[n]) {
			t.Fatalf("element %d of %s is %s", n, value, element)
		}
		checkValue(t, element)
		n++
	}
	if n != len(want) {
		t.Fatalf("%s has %d elements, want %d", value, n, len(want))
	}
}
