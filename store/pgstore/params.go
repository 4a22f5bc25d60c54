package pgstore

import (
	"encoding/binary"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mercure/mercure"
	"github.com/mercure/mercure/store/internal/shared"
)

// A param is a statement's parameter, as it is sent. A nil value is NULL.
type param struct {
	value  []byte
	format int16
}

func textParam(text string) param { return param{[]byte(text), pgtype.TextFormatCode} }

func intParam[N int | int64 | uint64](n N) param { return textParam(strconv.FormatInt(int64(n), 10)) }

// arrayParam returns a one-dimensional array, given its elements in binary format.
func arrayParam(elementType uint32, elements []string) param {
	const dimensions, flags, lowerBound = 1, 0, 1
	size := 20
	for _, element := range elements {
		size += 4 + len(element)
	}
	value := make([]byte, 0, size)
	for _, field := range []uint32{dimensions, flags, elementType, uint32(len(elements)), lowerBound} {
		value = binary.BigEndian.AppendUint32(value, field)
	}
	for _, element := range elements {
		value = append(binary.BigEndian.AppendUint32(value, uint32(len(element))), element...)
	}
	return param{value, pgtype.BinaryFormatCode}
}

// recordParams returns three arrays: the records' classes, ids and data.
func recordParams(records []mercure.Record) []param {
	var classes, ids []string
	for _, r := range records {
		class := uint32(updateClass)
		if r.Presence {
			class = presenceClass
		}
		classes, ids = append(classes, string(binary.BigEndian.AppendUint32(nil, class))), append(ids, encodeID(r))
	}
	return []param{arrayParam(pgtype.Int4OID, classes), arrayParam(pgtype.ByteaOID, ids), dataParam(records)}
}

func dataParam(records []mercure.Record) param {
	datas := make([]string, len(records))
	for i, r := range records {
		datas[i] = r.Data
	}
	return arrayParam(pgtype.ByteaOID, datas)
}

// encodeID returns a record's id as the SQL functions take it. If the record sets or removes
// a current value, a zero byte and that change come before the id. If it must be left
// out when it is a repeat, a zero byte comes after it.
func encodeID(r mercure.Record) string {
	id := r.ID
	if r.Key != "" {
		id = "\x00" + shared.ValueChange(r) + id
	}
	if r.Unique {
		id += "\x00"
	}
	return id
}
