package chubby.client;

import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import java.net.ConnectException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpConnectTimeoutException;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.security.cert.CertificateException;
import java.time.Duration;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.atomic.AtomicLong;
import javax.net.ssl.SSLContext;

/** Sends requests to one converter until that fails, and then to the next. */
final class Transport {
  /** How long a converter has to answer before another is asked. */
  private static final Duration ATTEMPT = Duration.ofSeconds(5);

  final Duration timeout;
  private final List<String> urls;
  private final String token;
  private final HttpClient http;
  /** Rises each time a converter is given up on. */
  private final AtomicLong turn = new AtomicLong();

  Transport(List<String> urls, String token, SSLContext tls, Duration timeout) {
    this.urls = urls;
    this.token = token;
    this.timeout = timeout;
    // With HTTP/1.1, cancelling a request closes its connection, which the converter sees.
    HttpClient.Builder builder = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).connectTimeout(ATTEMPT);
    this.http = (tls == null ? builder : builder.sslContext(tls)).build();
  }

  HttpResponse<byte[]> send(Request request) {
    return send(request, timeout);
  }

  /** Tries the converters in turn until one answers, or patience has run out. */
  HttpResponse<byte[]> send(Request request, Duration patience) {
    long deadline = System.nanoTime() + patience.plus(request.held).toNanos();
    boolean inDoubt = false;
    for (int failures = 1; ; failures++) {
      try {
        long left = Math.max(0, deadline - System.nanoTime());
        return start(request).await(Math.min(left, request.held.plus(ATTEMPT.multipliedBy(failures)).toNanos()));
      } catch (ChubbyException e) {
        inDoubt |= e.is(ChubbyException.OUTCOME_UNKNOWN) || e.is(ChubbyException.CANCELED);
        if (!mayRetry(e) || deadline - System.nanoTime() <= 0 || !pause(failures)) {
          throw conclusion(request, e, inDoubt);
        }
      }
    }
  }

  static boolean mayRetry(ChubbyException e) {
    return e.is(ChubbyException.UNAVAILABLE) || e.is(ChubbyException.OUTCOME_UNKNOWN);
  }

  private static ChubbyException conclusion(Request request, ChubbyException last, boolean inDoubt) {
    // An earlier copy may still be on its way, so only a refusal that lasts for good settles the doubt.
    boolean settled = last.is(ChubbyException.STALE_SEQUENCER) || last.is(ChubbyException.SESSION_EXPIRED)
        || last.is("condition_failed") && request.headers.containsKey("If-Match")
        || last.is("busy"); // The handle is then closed, or asks again.
    if (inDoubt && request.changes() && !settled) {
      return new ChubbyException(ChubbyException.OUTCOME_UNKNOWN, "the change may or may not take effect: " + last.getMessage(), last);
    }
    if (mayRetry(last)) {
      return Thread.currentThread().isInterrupted() ? ChubbyException.interrupted()
          : new ChubbyException(ChubbyException.UNAVAILABLE, "no converter has answered: " + last.getMessage(), last);
    }
    return last;
  }

  /** Waits before a retry, unless there is a converter yet to try. Returns false if interrupted. */
  boolean pause(int failures) {
    try {
      Thread.sleep(failures < urls.size() ? 0 : ThreadLocalRandom.current().nextInt(50, 200));
      return true;
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      return false;
    }
  }

  Attempt start(Request request) {
    long at = turn.get();
    String url = urls.get((int) (at % urls.size()));
    HttpRequest.Builder builder = HttpRequest.newBuilder(URI.create(url + request.route))
        .method(request.method, HttpRequest.BodyPublishers.ofByteArray(request.body));
    request.headers.forEach(builder::header);
    if (token != null) {
      builder.header("Authorization", "Bearer " + token);
    }
    long sent = System.nanoTime();
    return new Attempt(at, url, sent, http.sendAsync(builder.build(), HttpResponse.BodyHandlers.ofByteArray()));
  }

  static JsonObject json(HttpResponse<byte[]> response) {
    return JsonParser.parseString(new String(response.body(), StandardCharsets.UTF_8)).getAsJsonObject();
  }

  /** One request to one converter. */
  final class Attempt {
    /** A reading of System.nanoTime from before the request left. */
    final long sent;
    final CompletableFuture<HttpResponse<byte[]>> answer;
    private final long at;
    private final String url;

    private Attempt(long at, String url, long sent, CompletableFuture<HttpResponse<byte[]>> answer) {
      this.at = at;
      this.url = url;
      this.sent = sent;
      this.answer = answer;
    }

    /** Reports whether some request has found this one's converter to have failed. */
    boolean suspect() {
      return turn.get() != at;
    }

    void hangUp() {
      answer.cancel(true);
    }

    HttpResponse<byte[]> await(long nanos) {
      ChubbyException failure;
      try {
        HttpResponse<byte[]> response = answer.get(nanos, TimeUnit.NANOSECONDS);
        if (response.statusCode() < 300 || response.statusCode() == 304) {
          return response;
        }
        failure = refusal(response);
      } catch (InterruptedException e) {
        hangUp();
        throw ChubbyException.interrupted();
      } catch (TimeoutException e) {
        hangUp();
        failure = new ChubbyException(ChubbyException.OUTCOME_UNKNOWN, url + " did not answer in time");
      } catch (ExecutionException e) {
        failure = new ChubbyException(kindOf(e), url + ": " + e.getCause(), e.getCause());
      }
      if (mayRetry(failure)) {
        turn.compareAndSet(at, at + 1);
      }
      throw failure;
    }

    private ChubbyException refusal(HttpResponse<byte[]> response) {
      int status = response.statusCode();
      String kind;
      String message;
      try {
        JsonObject error = json(response);
        kind = error.get("kind").getAsString();
        message = error.get("message").getAsString();
      } catch (RuntimeException notOurs) { // A load balancer's page, say.
        kind = status >= 500 ? ChubbyException.OUTCOME_UNKNOWN : ChubbyException.INVALID;
        message = url + " answered " + status + ", and not as a Chubby converter does";
      }
      return new ChubbyException(status == 503 && !kind.equals(ChubbyException.OUTCOME_UNKNOWN) ? ChubbyException.UNAVAILABLE : kind, message);
    }
  }

  private static String kindOf(Throwable failure) {
    for (Throwable cause = failure; cause != null; cause = cause.getCause()) {
      if (cause instanceof CertificateException) {
        return "untrusted";
      }
      if (cause instanceof ConnectException || cause instanceof HttpConnectTimeoutException) {
        return ChubbyException.UNAVAILABLE; // Nothing was sent.
      }
    }
    return ChubbyException.OUTCOME_UNKNOWN;
  }
}
