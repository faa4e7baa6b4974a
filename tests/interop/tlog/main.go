// Checks a proof with Go's own transparency-log packages, and prints its record.
//
// Usage: go run main.go PROOF VERIFIER_KEY
package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// openCheckpoint returns the size and root of the tree that the note signs.
func openCheckpoint(signed, key string) (int64, tlog.Hash) {
	verifier, err := note.NewVerifier(key)
	check(err)
	checkpoint, err := note.Open([]byte(signed), note.VerifierList(verifier))
	check(err)
	lines := strings.Split(checkpoint.Text, "\n")
	if lines[0] != verifier.Name() {
		log.Fatal("the origin is not the key's name")
	}
	size, err := strconv.ParseInt(lines[1], 10, 64)
	check(err)
	root, err := tlog.ParseHash(lines[2])
	check(err)
	return size, root
}

func main() {
	file, err := os.ReadFile(os.Args[1])
	check(err)
	proof, signed, _ := strings.Cut(string(file), "\n\n")
	size, root := openCheckpoint(signed, os.Args[2])

	lines := strings.Split(proof, "\n")
	extra, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(lines[1], "extra "))
	check(err)
	index, err := strconv.ParseInt(strings.TrimPrefix(lines[2], "index "), 10, 64)
	check(err)
	var path tlog.RecordProof
	for _, line := range lines[3:] {
		hash, err := tlog.ParseHash(line)
		check(err)
		path = append(path, hash)
	}

	record, _, _ := bytes.Cut(extra[32:], []byte("\n"))
	seal := sha256.Sum256(extra[:32+bytes.LastIndex(record, []byte(`,"hash":"`))])
	check(tlog.CheckRecord(path, size, root, index, tlog.RecordHash(seal[:])))
	fmt.Println(string(record))
}
