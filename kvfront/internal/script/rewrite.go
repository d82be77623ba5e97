package script

import (
	"errors"
	"reflect"

	"github.com/yuin/gopher-lua/ast"
)

const (
	// concatName is a global that no identifier can shadow.
	concatName = "(concat)"
	// maxDepth, in steps through the syntax tree, keeps the compiler's recursion shallow.
	maxDepth = 2000
	// maxOperands keeps one call within the interpreter's registers.
	maxOperands = 32
)

var errTooDeep = errors.New("chunk has too many syntax levels")

// rewrite replaces each a .. b with a call of a function that checks the result's size.
func rewrite(chunk []ast.Stmt) error { return rewriteNode(reflect.ValueOf(chunk), 0) }

// rewriteNode goes by reflection, so that it can overlook no kind of node.
func rewriteNode(node reflect.Value, depth int) (err error) {
	if depth > maxDepth {
		return errTooDeep
	}
	switch node.Kind() {
	case reflect.Interface:
		if concat, ok := node.Interface().(*ast.StringConcatOpExpr); ok {
			node.Set(reflect.ValueOf(concatCall(concat)))
		}
		return rewriteNode(node.Elem(), depth+1)
	case reflect.Pointer:
		return rewriteNode(node.Elem(), depth)
	case reflect.Slice:
		for i := 0; i < node.Len() && err == nil; i++ {
			err = rewriteNode(node.Index(i), depth)
		}
	case reflect.Struct:
		for i := 0; i < node.NumField() && err == nil; i++ {
			err = rewriteNode(node.Field(i), depth)
		}
	default:
	}
	return err
}

func concatCall(concat *ast.StringConcatOpExpr) ast.Expr {
	name := &ast.IdentExpr{ExprBase: concat.ExprBase, Value: concatName}
	call := &ast.FuncCallExpr{ExprBase: concat.ExprBase, Func: name, AdjustRet: true}
	var last ast.Expr
	for more := true; more && len(call.Args) < maxOperands; concat, more = last.(*ast.StringConcatOpExpr) {
		call.Args, last = append(call.Args, concat.Lhs), concat.Rhs
	}
	// As an operand these give one value, and as a last argument they would give all.
	switch last := last.(type) {
	case *ast.FuncCallExpr:
		last.AdjustRet = true
	case *ast.Comma3Expr:
		last.AdjustRet = true
	}
	call.Args = append(call.Args, last)
	return call
}
