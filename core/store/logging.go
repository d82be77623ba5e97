package store

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"go.uber.org/zap/zapcore"
)

// zapBridge passes etcd's log to slog. What etcd calls a warning is mostly the
// ordinary course of a fail-over, so only what is fatal to it shows by default.
type zapBridge struct {
	logger *slog.Logger
	fields []zapcore.Field
}

func slogLevel(level zapcore.Level) slog.Level {
	if level > zapcore.ErrorLevel {
		return slog.LevelError
	}
	return slog.LevelDebug
}

func (b *zapBridge) Enabled(level zapcore.Level) bool {
	return level >= zapcore.InfoLevel && b.logger.Enabled(context.Background(), slogLevel(level))
}

func (b *zapBridge) With(fields []zapcore.Field) zapcore.Core {
	return &zapBridge{b.logger, slices.Concat(b.fields, fields)}
}

func (b *zapBridge) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !b.Enabled(entry.Level) {
		return checked
	}
	return checked.AddCore(entry, b)
}

func (b *zapBridge) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	encoder := zapcore.NewMapObjectEncoder()
	for _, field := range slices.Concat(b.fields, fields) {
		field.AddTo(encoder)
	}
	var attrs []slog.Attr
	for _, key := range slices.Sorted(maps.Keys(encoder.Fields)) {
		attrs = append(attrs, slog.Any(key, encoder.Fields[key]))
	}
	b.logger.LogAttrs(context.Background(), slogLevel(entry.Level), "etcd: "+entry.Message, attrs...)
	return nil
}

func (b *zapBridge) Sync() error { return nil }
