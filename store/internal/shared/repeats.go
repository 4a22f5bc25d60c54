package shared

import (
	"slices"
	"strconv"
	"strings"

	"github.com/mercure/mercure"
)

// NumberRecords sets the Seq of records that a server has appended. last is that of the last one that it stored. repeats
// lists those that it left out, by their numbers from 1, in order, each followed by a comma. It returns false if last
// is too low for that many records.
func NumberRecords(records []mercure.Record, last uint64, repeats string) bool {
	repeats = "," + repeats
	for i := range slices.Backward(records) {
		if repeats != "," {
			if rest, isRepeat := strings.CutSuffix(repeats, ","+strconv.Itoa(i+1)+","); isRepeat {
				records[i].Seq, repeats = 0, rest+","
				continue
			}
		}
		if last == 0 {
			return false
		}
		records[i].Seq = last
		last--
	}
	return true
}
