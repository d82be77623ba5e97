package shelf

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
	"gocloud.dev/blob"
	"gocloud.dev/blob/s3blob"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/backupfile"
)

// Bucket is a place in an object store. Each call reads the credentials anew, so they may be rotated.
type Bucket struct{ name, key, region, endpoint string }

// IsURL tells what is meant for [ParseBucket] from a path.
func IsURL(text string) bool { return strings.Contains(text, "://") }

// ParseBucket reads s3://BUCKET[/KEY][?region=REGION&endpoint=URL].
func ParseBucket(text string) (Bucket, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "s3" || u.Host == "" || u.Fragment != "" {
		return Bucket{}, errors.New("expected a path, or s3://BUCKET/PATH with region and endpoint as its only parameters")
	}
	if u.User != nil || u.Port() != "" {
		return Bucket{}, errors.New("after s3:// comes a bucket's name; give the server as ?endpoint=URL, and credentials as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return Bucket{}, err
	}
	for name, values := range query {
		if name != "region" && name != "endpoint" || len(values) > 1 {
			return Bucket{}, fmt.Errorf("the parameter %.50q is unknown or repeated; there are region and endpoint", name)
		}
	}
	b := Bucket{name: u.Host, key: strings.Trim(u.Path, "/"), region: query.Get("region"), endpoint: query.Get("endpoint")}
	if server, err := url.Parse(b.endpoint); query.Has("endpoint") && (err != nil || server.Scheme != "http" && server.Scheme != "https" || server.Host == "") {
		return Bucket{}, errors.New("the endpoint must start with https:// or http://")
	}
	return b, nil
}

func (b Bucket) use(ctx context.Context, work func(*blob.Bucket) error) error {
	options := []func(*config.LoadOptions) error{config.WithRegion(b.region), config.WithLogger(logging.Nop{})}
	// Unasked, the SDK would call a cloud's metadata address from whatever machine this is.
	if !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "false") {
		options = append(options, config.WithEC2IMDSClientEnableState(imds.ClientDisabled))
	}
	settings, err := config.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return err
	}
	// Few other stores know the SDK's newer checksums, and a backup has its own.
	settings.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
	client := s3.NewFromConfig(settings, func(o *s3.Options) {
		if b.endpoint != "" {
			o.BaseEndpoint, o.UsePathStyle, o.Region = &b.endpoint, true, cmp.Or(o.Region, "us-east-1")
		}
	})
	bucket, err := s3blob.OpenBucket(ctx, client, b.name, &s3blob.Options{RequestChecksumCalculation: settings.RequestChecksumCalculation})
	if err != nil {
		return err
	}
	return errors.Join(work(bucket), bucket.Close())
}

// List returns the names that have a prefix.
func (b Bucket) List(ctx context.Context, prefix string) (names []string, err error) {
	err = b.use(ctx, func(bucket *blob.Bucket) error {
		objects, failure := bucket.List(&blob.ListOptions{Prefix: path.Join(b.key, prefix), Delimiter: "/"}).All(ctx)
		for object := range objects {
			if !object.IsDir {
				names = append(names, path.Base(object.Key))
			}
		}
		return failure()
	})
	return names, err
}

// Put keeps the backup that write writes, and deletes it again if it reads back damaged.
func (b Bucket) Put(ctx context.Context, name string, write func(io.Writer) error) error {
	return b.use(ctx, func(bucket *blob.Bucket) error {
		ctx, abort := context.WithCancel(ctx)
		defer abort()
		object, err := bucket.NewWriter(ctx, path.Join(b.key, name), &blob.WriterOptions{ContentType: "application/octet-stream"})
		if err != nil {
			return err
		}
		if err = write(object); err != nil {
			abort() // Or Close would publish what there is.
		}
		if err := errors.Join(err, object.Close()); err != nil {
			return err
		}
		stored, err := bucket.NewReader(ctx, path.Join(b.key, name), nil)
		if err != nil {
			return fmt.Errorf("reading it back: %w", err)
		}
		defer stored.Close()
		if _, err = backupfile.Read(stored, nil); errors.Is(err, api.ErrInvalid) {
			return errors.Join(err, bucket.Delete(ctx, path.Join(b.key, name)))
		}
		return err
	})
}

// Delete deletes a backup.
func (b Bucket) Delete(ctx context.Context, name string) error {
	return b.use(ctx, func(bucket *blob.Bucket) error { return bucket.Delete(ctx, path.Join(b.key, name)) })
}

// Read has read take the object that the Bucket's own key names.
func (b Bucket) Read(ctx context.Context, read func(io.Reader) error) error {
	return b.use(ctx, func(bucket *blob.Bucket) error {
		object, err := bucket.NewReader(ctx, b.key, nil)
		if err != nil {
			return err
		}
		return errors.Join(read(object), object.Close())
	})
}
