package chubby.client;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import java.lang.System.Logger.Level;
import java.time.Duration;
import java.util.Map;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicLong;

/**
 * A lease with the cell, which a background thread renews, and the locks held under it. It
 * outlives any converter and any master. Once it has expired, open another.
 */
public final class Session implements AutoCloseable {
  /** What this process knows of a session, by its own clock. */
  public enum State {
    /** The cell cannot have given the session's locks to anyone else. */
    SAFE,
    /** The lease has run out with no word from the cell. The locks may be lost, or may not. */
    JEOPARDY,
    /** The session has expired or is closed. This is final. */
    EXPIRED
  }

  private static final long GRACE = TimeUnit.SECONDS.toNanos(45);
  private static final Duration GOODBYE = Duration.ofSeconds(5);

  final Transport transport;
  final String route;
  /** Guards safeUntil and ended, and is notified when they or a lock change. */
  final Object monitor = new Object();
  final Map<Long, Lock> locks = new ConcurrentHashMap<>();
  private final AtomicLong tags = new AtomicLong();
  private final Set<AutoCloseable> open;
  private final long lease;
  private final Thread keeper;
  private long safeUntil;
  private boolean ended;

  Session(Transport transport, Duration wanted, Set<AutoCloseable> open) {
    this.transport = transport;
    this.open = open;
    JsonObject request = new JsonObject();
    request.addProperty("leaseMs", wanted.toMillis());
    long sent = System.nanoTime();
    JsonObject created = Transport.json(transport.send(Request.post("/v1/sessions", request)));
    route = "/v1/sessions/" + created.get("session").getAsString();
    lease = nanos(created, "leaseMs");
    safeUntil = sent + nanos(created, "safeMs");
    keeper = Task.daemon("keepalive", () -> keepAlive(created.get("cursor").getAsString()));
    open.add(this);
    keeper.start();
  }

  private static long nanos(JsonObject json, String field) {
    return TimeUnit.MILLISECONDS.toNanos(json.get(field).getAsLong());
  }

  /** {@return the state now} It reads the clock, so it is right even just after a long pause. */
  public State state() {
    synchronized (monitor) {
      long left = safeLeft();
      ended |= left < -GRACE;
      return ended ? State.EXPIRED : left > 0 ? State.SAFE : State.JEOPARDY;
    }
  }

  long safeLeft() {
    synchronized (monitor) {
      return safeUntil - System.nanoTime();
    }
  }

  /**
   * Waits for an exclusive lock, creating its file and directories if need be.
   *
   * @param path the lock's file
   * @return the lock, to be closed
   */
  public Lock lock(String path) {
    return lock(path, LockOptions.EXCLUSIVE);
  }

  /**
   * Waits for a lock, through any outage that the session survives. First come is first served.
   * Locks are not re-entrant: two of one session exclude each other.
   *
   * @param path the lock's file
   * @param options its mode, lock-delay and contents
   * @return the lock, to be closed
   */
  public Lock lock(String path, LockOptions options) {
    return tryLock(path, options, Duration.ofNanos(Long.MAX_VALUE)).orElseThrow();
  }

  /**
   * Takes a lock if it can be had in time.
   *
   * @param path the lock's file
   * @param options its mode, lock-delay and contents
   * @param wait how long to wait for other holders, which may be zero
   * @return the lock, to be closed, or nothing
   */
  public Optional<Lock> tryLock(String path, LockOptions options, Duration wait) {
    return Lock.take(this, tags.incrementAndGet(), path, options, TimeUnit.NANOSECONDS.convert(wait));
  }

  private void keepAlive(String cursor) {
    for (int failures = 0; state() != State.EXPIRED; ) {
      // A silent converter is given up on while there is time to ask another.
      long wait = failures > 0 ? 0 : Math.max(0, Math.min(lease / 3, safeLeft() - lease / 2));
      long patience = wait + Math.max(lease / 6, TimeUnit.MILLISECONDS.toNanos(500)) * Math.min(failures + 1, 6);
      JsonObject request = new JsonObject();
      request.addProperty("cursor", cursor);
      request.addProperty("waitMs", TimeUnit.NANOSECONDS.toMillis(wait));
      try {
        Transport.Attempt attempt = transport.start(Request.post(route + ":keepalive", request));
        JsonObject answer = Transport.json(attempt.await(patience));
        renewed(attempt.sent + nanos(answer, "safeMs"), answer);
        cursor = answer.get("cursor").getAsString();
        failures = 0;
      } catch (RuntimeException e) {
        Task.LOG.log(Level.DEBUG, "a keepalive has failed", e);
        if (e instanceof ChubbyException refusal && refusal.is(ChubbyException.SESSION_EXPIRED) || !transport.pause(++failures)) {
          break;
        }
      }
    }
    end();
  }

  private void renewed(long until, JsonObject answer) {
    synchronized (monitor) {
      for (JsonElement element : answer.getAsJsonArray("events")) {
        JsonObject event = element.getAsJsonObject();
        Lock lock = locks.get(event.get("tag").getAsLong());
        if (lock != null && event.get("kind").getAsString().equals("EVENT_KIND_HANDLE_INVALID")) {
          lock.lose();
        }
      }
      if (until - safeUntil > 0) {
        safeUntil = until;
      }
      monitor.notifyAll();
    }
  }

  private void end() {
    synchronized (monitor) {
      ended = true;
      monitor.notifyAll();
    }
    open.remove(this);
  }

  /** Sends a DELETE even from an interrupted thread, and reports whether no more need be sent. */
  boolean delete(String target) {
    boolean interrupted = Thread.interrupted();
    try {
      transport.send(new Request("DELETE", target), GOODBYE);
      return true;
    } catch (ChubbyException e) {
      return e.is(ChubbyException.SESSION_EXPIRED);
    } finally {
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  /** Frees the session's locks without lock-delay. If the cell is out of reach for 5 s, the lease runs out instead. */
  @Override
  public void close() {
    end();
    keeper.interrupt();
    delete(route);
  }
}
