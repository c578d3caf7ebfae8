// Constgen writes integer constants of the Go package in the current directory
// to a C header, so that BPF programs need no copy of them.
//
//	constgen -o FILE [-rest] [ITEM...]
//
// An item is the name of a constant or of a type:
//
//	maxGap        #define MAX_GAP
//	SYN=TCP_SYN   #define TCP_SYN
//	Action        enum action { PASS, ... }, with the type's constants
//	Mode=MODE_    enum mode { MODE_PLAIN, ... }
//
// With -rest, every other integer constant follows under its own name.
// Durations are in nanoseconds.
package main

import (
	"errors"
	"flag"
	"fmt"
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

func main() {
	out := flag.String("o", "", "the header to write; end its name in _gen.h")
	rest := flag.Bool("rest", false, "add the constants that no item names")
	flag.Parse()
	if err := run(*out, flag.Args(), *rest); err != nil {
		fmt.Fprintln(os.Stderr, "constgen:", err)
		os.Exit(1)
	}
}

func run(out string, items []string, rest bool) error {
	if !strings.HasSuffix(out, "_gen.h") {
		return errors.New("-o must name a file that ends in _gen.h, by which check-generated knows it")
	}
	pkg, err := load(".")
	if err != nil {
		return err
	}
	text, err := header(pkg, items, rest)
	if err != nil {
		return err
	}
	return os.WriteFile(out, []byte(text), 0o644)
}

// load evaluates a package's constants. It reads only declarations of
// constants and types, and ignores errors, since the rest may need bindings
// that can be generated only after the header.
func load(dir string) (*types.Package, error) {
	found, err := build.ImportDir(dir, 0)
	if err != nil {
		return nil, err
	}
	fset := token.NewFileSet()
	var files []*ast.File
	needed := map[string]bool{} // the packages that constants refer to
	for _, name := range found.GoFiles {
		file, err := parser.ParseFile(fset, filepath.Join(dir, name), nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		if !ast.IsGenerated(file) {
			files = append(files, file)
			notePackages(file, needed)
		}
	}
	conf := types.Config{IgnoreFuncBodies: true, Error: func(error) {}}
	conf.Importer = importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) {
		if !needed[filepath.Base(path)] {
			return nil, errors.ErrUnsupported
		}
		export, err := exec.Command("go", "list", "-export", "-f", "{{.Export}}", path).Output()
		if err != nil {
			return nil, err
		}
		return os.Open(strings.TrimSpace(string(export)))
	})
	pkg, _ := conf.Check(found.Name, fset, files, nil) // header names a constant that has no value
	return pkg, nil
}

func notePackages(file *ast.File, names map[string]bool) {
	for _, decl := range file.Decls {
		if d, ok := decl.(*ast.GenDecl); !ok || d.Tok != token.CONST {
			continue
		}
		for n := range ast.Preorder(decl) {
			if sel, ok := n.(*ast.SelectorExpr); ok {
				names[types.ExprString(sel.X)] = true
			}
		}
	}
}
