package vm

import (
	"debug/elf"
	"encoding/binary"
	"testing"
)

// objectWithModinfo returns an ELF object whose one section is .modinfo.
func objectWithModinfo(t *testing.T, info string) []byte {
	t.Helper()
	const names = "\x00.modinfo\x00"
	var object struct {
		Header   elf.Header64
		Sections [3]elf.Section64
	}
	headers := uint64(binary.Size(object))
	object.Header = elf.Header64{
		Ident:   [16]byte{0x7f, 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)},
		Version: uint32(elf.EV_CURRENT), Shoff: uint64(binary.Size(object.Header)),
		Shentsize: uint16(binary.Size(object.Sections[0])), Shnum: 3, Shstrndx: 1,
	}
	object.Sections[1] = elf.Section64{Type: uint32(elf.SHT_STRTAB), Off: headers, Size: uint64(len(names))}
	object.Sections[2] = elf.Section64{
		Name: 1, Type: uint32(elf.SHT_PROGBITS), Off: headers + uint64(len(names)), Size: uint64(len(info)),
	}
	data, err := binary.Append(nil, binary.LittleEndian, object)
	must(t, err)
	return append(data, names+info...)
}
