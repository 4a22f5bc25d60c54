package tuning

import (
	"reflect"
	"testing"
)

// A field that is added to Sizes and left out of either function would be zero.
func TestEverySizeIsPositive(t *testing.T) {
	var check func(name string, v reflect.Value)
	check = func(name string, v reflect.Value) {
		if v.Kind() == reflect.Struct {
			for field, value := range v.Fields() {
				check(name+"."+field.Name, value)
			}
		} else if v.Int() <= 0 {
			t.Errorf("%s is %d", name, v.Int())
		}
	}
	check("Default", reflect.ValueOf(Default()))
	check("Tiny", reflect.ValueOf(Tiny(func(int) int { return 0 })))
}
