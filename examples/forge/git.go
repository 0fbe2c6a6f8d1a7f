// Files, read from Git objects through the sidecar.

package main

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	fenceline "fenceline.io/client"
)

// Walks from a commit to a blob.
func (f forge) file(ctx context.Context, repository, commit, path string) ([]byte, error) {
	content, err := f.object(ctx, repository, commit, "commit")
	if err != nil {
		return nil, err
	}
	id, _, _ := strings.Cut(strings.TrimPrefix(string(content), "tree "), "\n")
	for name := range strings.SplitSeq(path, "/") {
		tree, err := f.object(ctx, repository, id, "tree")
		if err != nil {
			return nil, err
		}
		if id = entry(tree, name, len(id)/2); id == "" {
			return nil, fenceline.ErrAbsent
		}
	}
	return f.object(ctx, repository, id, "blob")
}

// A tree's entry is its mode, a space, its name, a NUL and its raw id.
func entry(tree []byte, name string, idBytes int) string {
	for {
		head, rest, found := bytes.Cut(tree, []byte{0})
		if !found || len(rest) < idBytes {
			return ""
		}
		if _, entryName, _ := strings.Cut(string(head), " "); entryName == name {
			return hex.EncodeToString(rest[:idBytes])
		}
		tree = rest[idBytes:]
	}
}

// The sidecar reads the repository itself, so the loader runs only while the sidecar is away.
func (f forge) object(ctx context.Context, repository, id, kind string) ([]byte, error) {
	object, err := f.cache.GetOrLoad(ctx, "obj:"+repository+"/"+id, func(ctx context.Context) (fenceline.Row, error) {
		if !filepath.IsLocal(repository) {
			return fenceline.Row{}, fmt.Errorf("%q is not under the Git root", repository)
		}
		git := exec.CommandContext(ctx, "git", "--git-dir", filepath.Join(f.gitRoot, repository), "cat-file", "--batch=%(objecttype) %(objectsize)")
		git.Stdin = strings.NewReader(id)
		output, err := git.Output()
		header, content, _ := bytes.Cut(output, []byte("\n"))
		if err == nil && len(content) == 0 {
			err = fenceline.ErrAbsent
		}
		return fenceline.Row{Value: fmt.Appendf(nil, "%s\x00%s", header, bytes.TrimSuffix(content, []byte("\n")))}, err
	})
	header, content, _ := bytes.Cut(object, []byte{0})
	if err == nil && !bytes.HasPrefix(header, []byte(kind+" ")) {
		err = fenceline.ErrAbsent
	}
	return content, err
}
