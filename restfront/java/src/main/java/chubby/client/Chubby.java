package chubby.client;

import com.google.gson.JsonArray;
import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import java.net.http.HttpResponse;
import java.time.Duration;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.function.Consumer;
import java.util.function.Function;

/**
 * A client of one cell. A call that meets a failed converter goes to the next, and takes effect
 * once. Failures are {@link ChubbyException}s. Paths look like {@code /ls/local/app/mode}, and
 * writes create missing directories.
 */
public final class Chubby implements AutoCloseable {
  private static final int NAMES_PER_LOOKUP = 1000;

  private final Transport transport;
  private final Duration lease;
  /** The sessions and tasks that have not ended. */
  private final Set<AutoCloseable> open = ConcurrentHashMap.newKeySet();

  Chubby(Transport transport, Duration lease) {
    this.transport = transport;
    this.lease = lease;
  }

  /**
   * Starts the settings of a client.
   *
   * @param urls converters, such as {@code http://127.0.0.1:7480}, tried in this order
   * @return a builder
   */
  public static Builder builder(String... urls) {
    return new Builder(urls);
  }

  /**
   * Reads a file as it is now.
   *
   * @param path the file
   * @return its contents, or nothing if it does not exist
   */
  public Optional<Contents> read(String path) {
    return unless(ChubbyException.NOT_FOUND, new Request("GET", Paths.route("files", path))).map(Chubby::contents);
  }

  private static Contents contents(HttpResponse<byte[]> response) {
    // A proxy that compresses marks the tag as weak.
    return new Contents(response.body(), response.headers().firstValue("ETag").orElseThrow().replaceFirst("^W/", ""));
  }

  private Optional<HttpResponse<byte[]>> unless(String kind, Request request) {
    try {
      return Optional.of(transport.send(request));
    } catch (ChubbyException e) {
      if (e.is(kind)) {
        return Optional.empty();
      }
      throw e;
    }
  }

  private static Request put(String path, byte[] bytes) {
    return new Request("PUT", Paths.route("files", path) + "?parents=true", bytes).once();
  }

  /**
   * Creates or replaces a file.
   *
   * @param path the file
   * @param bytes at most 256 KiB
   */
  public void write(String path, byte[] bytes) {
    transport.send(put(path, bytes));
  }

  /**
   * Writes a file only while a hold on a lock lasts, and otherwise fails with {@link ChubbyException#STALE_SEQUENCER}.
   *
   * @param path the file
   * @param bytes at most 256 KiB
   * @param fence the hold
   */
  public void write(String path, byte[] bytes, Sequencer fence) {
    transport.send(put(path, bytes).with("Chubby-Sequencer", fence.text()));
  }

  /**
   * Creates a file.
   *
   * @param path the file
   * @param bytes at most 256 KiB
   * @return false if it exists
   */
  public boolean create(String path, byte[] bytes) {
    return unless("condition_failed", put(path, bytes).with("If-None-Match", "*")).isPresent();
  }

  /**
   * Replaces a file that nobody has changed since it was read.
   *
   * @param path the file
   * @param tag from {@link Contents#tag}
   * @param bytes at most 256 KiB
   * @return false if it has been written or deleted since
   */
  public boolean compareAndSet(String path, String tag, byte[] bytes) {
    return unless("condition_failed", put(path, bytes).with("If-Match", tag)).isPresent();
  }

  /**
   * Changes a file atomically, calling change again whenever another writer comes between.
   *
   * @param path the file
   * @param change gives the new contents from the old, if there are any
   */
  public void update(String path, Function<Optional<Contents>, byte[]> change) {
    for (boolean written = false; !written; ) {
      Optional<Contents> old = read(path);
      byte[] next = change.apply(old);
      written = old.isPresent() ? compareAndSet(path, old.get().tag(), next) : create(path, next);
    }
  }

  /**
   * Deletes a file or an empty directory.
   *
   * @param path the node
   * @return false if there was none
   */
  public boolean delete(String path) {
    return unless(ChubbyException.NOT_FOUND, new Request("DELETE", Paths.route("files", path)).once()).isPresent();
  }

  /**
   * Lists a directory.
   *
   * @param path the directory
   * @return its children's names, in byte order
   */
  public List<String> list(String path) {
    List<String> names = new ArrayList<>();
    for (boolean more = true; more; ) {
      String after = names.isEmpty() ? "" : "?after=" + Paths.escape(names.get(names.size() - 1));
      JsonObject page = Transport.json(transport.send(new Request("GET", Paths.route("dirs", path) + after)));
      page.getAsJsonArray("entries").forEach(entry -> names.add(entry.getAsJsonObject().get("name").getAsString()));
      more = page.get("more").getAsBoolean();
    }
    return names;
  }

  /**
   * Tells a listener of a file's contents now and after each change. Changes in quick succession may come as one.
   *
   * @param path the file, which need not exist
   * @param listener gets nothing while it does not
   * @return the watch, to be closed
   */
  public Task watch(String path, Consumer<Optional<Contents>> listener) {
    String route = Paths.route("files", path);
    Task watch = new Task();
    String[] told = {null}; // The tag, or "" for absence.
    watch.start("watch", open, () -> {
      Request request = new Request("GET", route);
      if (told[0] != null && !told[0].isEmpty()) {
        request = new Request("GET", route + "?wait=20s").with("If-None-Match", told[0]);
        request.held = Duration.ofSeconds(20);
      }
      Optional<Contents> now = unless(ChubbyException.NOT_FOUND, request).map(Chubby::contents);
      String tag = now.map(Contents::tag).orElse("");
      if (!tag.equals(told[0])) {
        told[0] = tag;
        watch.callBack(() -> listener.accept(now));
      } else if (now.isEmpty()) {
        Thread.sleep(250); // The converter answers this from its cache.
      }
    });
    return watch;
  }

  /**
   * Asks the cell about a sequencer.
   *
   * @param sequencer what a holder has sent
   * @return whether its hold still lasts
   */
  public boolean isValid(Sequencer sequencer) {
    JsonObject request = new JsonObject();
    request.addProperty("sequencer", sequencer.text());
    return Transport.json(transport.send(Request.post("/v1/sequencers:check", request))).get("valid").getAsBoolean();
  }

  /** {@return a new session, for locks, to be closed} */
  public Session openSession() {
    return new Session(transport, lease, open);
  }

  /**
   * Campaigns for the lock on a file, and again whenever it is lost.
   *
   * @param path the lock's file
   * @param options the lock-delay, and what a new leader writes; not shared
   * @param listener is told when this process leads
   * @return the candidacy, to be closed
   */
  public Election elect(String path, LockOptions options, Election.Listener listener) {
    Paths.checked(path);
    if (options.shared) {
      throw new ChubbyException(ChubbyException.INVALID, "an election needs an exclusive lock");
    }
    Election election = new Election();
    election.start("election", open, () -> {
      try (Session session = openSession()) {
        election.campaign(session, path, options, listener);
      }
    });
    return election;
  }

  /**
   * Campaigns for a service name, which gives the leader's address in lookups and DNS for just as long as it leads.
   *
   * @param name such as {@code primary.db}
   * @param self where this process is
   * @param listener is told when this process leads
   * @return the candidacy, to be closed
   */
  public Election elect(String name, Instance self, Election.Listener listener) {
    return elect(Paths.ofName(name), LockOptions.EXCLUSIVE.contents(self.toFile(true)), listener);
  }

  /**
   * Publishes an instance until this process dies or the result is closed, and again after any
   * outage. If another process has the name, it waits for that to go, up to the client's timeout.
   *
   * @param name such as {@code 0.web.prod}
   * @param self where this process is
   * @return the registration, once it is published
   */
  public Task register(String name, Instance self) {
    String path = Paths.ofName(name);
    LockOptions options = new LockOptions(false, Duration.ZERO, self.toFile(false), true);
    CompletableFuture<Void> published = new CompletableFuture<>();
    Task registration = new Task();
    registration.start("registration", open, () -> {
      try (Session session = openSession()) {
        Lock lock = session.lock(path, options);
        published.complete(null);
        while (lock.awaitSafe()) {
          lock.awaitDoubt();
        }
      }
    });
    try {
      CompletableFuture.anyOf(published, registration.done()).get(transport.timeout.toNanos(), TimeUnit.NANOSECONDS);
      return registration;
    } catch (ExecutionException e) {
      throw e.getCause() instanceof ChubbyException refusal ? refusal : new IllegalStateException(e.getCause());
    } catch (TimeoutException e) {
      registration.close();
      throw new ChubbyException(ChubbyException.UNAVAILABLE, name + " was not registered in time: another process has it, or the cell is out of reach");
    } catch (InterruptedException e) {
      registration.close();
      throw ChubbyException.interrupted();
    }
  }

  /**
   * Looks up one service name.
   *
   * @param name an instance, such as {@code 0.web.prod}, or a service, such as {@code web.prod}
   * @return its instances, of which there may be none
   */
  public List<Instance> lookup(String name) {
    return lookup(List.of(name)).get(name);
  }

  /**
   * Looks up many service names, a thousand to a request.
   *
   * @param names instances or services
   * @return the instances of each, under the name as it was given
   */
  public Map<String, List<Instance>> lookup(List<String> names) {
    Map<String, List<Instance>> found = new LinkedHashMap<>();
    for (int next = 0; next < names.size(); ) {
      JsonArray batch = new JsonArray();
      names.subList(next, Math.min(names.size(), next + NAMES_PER_LOOKUP)).forEach(batch::add);
      JsonObject request = new JsonObject();
      request.add("names", batch);
      for (JsonElement result : Transport.json(transport.send(Request.post("/v1/names:lookup", request))).getAsJsonArray("results")) {
        JsonObject error = result.getAsJsonObject().getAsJsonObject("error");
        String kind = error == null ? ChubbyException.NOT_FOUND : error.get("kind").getAsString();
        if (kind.equals("over_limit")) { // The answer was full.
          break;
        }
        if (!kind.equals(ChubbyException.NOT_FOUND)) {
          throw new ChubbyException(kind, error.get("message").getAsString());
        }
        List<Instance> instances = new ArrayList<>();
        result.getAsJsonObject().getAsJsonArray("records").forEach(record -> instances.add(Instance.fromJson(record.getAsJsonObject())));
        found.put(names.get(next++), instances);
      }
    }
    return found;
  }

  /** Closes every watch, registration, election and session of this client. */
  @Override
  public void close() {
    // Tasks come first, so that a leader has stopped before its lock is freed.
    open.stream().filter(Task.class::isInstance).toList().forEach(task -> ((Task) task).close());
    open.stream().filter(Session.class::isInstance).toList().forEach(session -> ((Session) session).close());
  }
}
