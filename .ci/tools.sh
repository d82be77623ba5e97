# shellcheck shell=bash
# The Go tools that the scripts here use, at pinned versions. They are kept out
# of go.mod, and out of the user's own bin folder.

tools_dir=${XDG_CACHE_HOME:-$HOME/.cache}/chubby-tools
PATH=$tools_dir:$PATH

generators=(
	google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
	google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
	github.com/grpc-ecosystem/grpc-gateway/v2/protoc-gen-grpc-gateway@v2.34.0
)
linter=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

# retry runs a command that needs the network, up to three times.
retry() {
	"$@" || { sleep 5 && "$@"; } || { sleep 20 && "$@"; }
}

# need_tools installs each PACKAGE@VERSION, unless PATH has it at that version
# and built by this Go: a linter cannot read the code of a newer one.
need_tools() {
	local tool name built
	for tool in "$@"; do
		name=$(basename "${tool%@*}")
		built=$(go version -m "$(command -v "$name")" 2>/dev/null) || built=
		if [[ $built != *": $(go env GOVERSION)"$'\n'* || $(awk '$1 == "mod" { print $3 }' <<<"$built") != "${tool#*@}" ]]; then
			echo "installing $tool"
			GOBIN=$tools_dir retry go install -ldflags='-s -w' "$tool"
			hash -r
		fi
	done
}
