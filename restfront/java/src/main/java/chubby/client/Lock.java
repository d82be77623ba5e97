package chubby.client;

import com.google.gson.JsonObject;
import java.util.Base64;
import java.util.Optional;
import java.util.concurrent.TimeUnit;

/**
 * A hold on a lock. A process can be paused at any moment, so give {@link #sequencer} to whatever
 * the lock protects: that can then refuse a holder who has been replaced.
 */
public final class Lock implements AutoCloseable {
  private final Session session;
  private final long tag;
  private volatile String route;
  private volatile Sequencer sequencer;
  /** Belongs to the session's monitor. */
  private boolean lost;

  private Lock(Session session, long tag) {
    this.session = session;
    this.tag = tag;
  }

  static Optional<Lock> take(Session session, long tag, String path, LockOptions options, long waitNanos) {
    if (session.state() == Session.State.EXPIRED) {
      throw new ChubbyException(ChubbyException.SESSION_EXPIRED, "the session has expired or is closed");
    }
    Lock lock = new Lock(session, tag);
    session.locks.put(tag, lock);
    try {
      lock.open(path, options);
      lock.sequencer = lock.acquire(options, waitNanos);
      return lock.sequencer == null ? Optional.empty() : Optional.of(lock);
    } catch (ChubbyException e) {
      throw Thread.currentThread().isInterrupted() ? ChubbyException.interrupted() : e;
    } finally {
      if (lock.sequencer == null) {
        lock.close(); // Which also gives back a lock whose grant we did not hear of.
      }
    }
  }

  private void open(String path, LockOptions options) {
    JsonObject request = options.ephemeral ? contentsOf(options) : new JsonObject();
    request.addProperty("path", Paths.checked(path));
    request.addProperty("write", true);
    request.addProperty("creation", "CREATION_MAY");
    request.addProperty("parents", true);
    request.addProperty("ephemeral", options.ephemeral);
    request.addProperty("lockDelayMs", options.lockDelay.toMillis());
    request.addProperty("tag", tag);
    JsonObject opened = Transport.json(session.transport.send(Request.post(session.route + "/handles", request).once()));
    route = session.route + "/handles/" + opened.get("handle").getAsString();
    if (options.ephemeral && !opened.getAsJsonObject("stat").get("ephemeral").getAsBoolean()) {
      throw new ChubbyException(ChubbyException.EXISTS, path + " is a permanent node; delete it before registering there");
    }
  }

  private static JsonObject contentsOf(LockOptions options) {
    JsonObject request = new JsonObject();
    if (options.contents != null) {
      request.addProperty("contents", Base64.getEncoder().encodeToString(options.contents));
    }
    return request;
  }

  /** Returns null if the lock cannot be had in time. */
  private Sequencer acquire(LockOptions options, long waitNanos) {
    long start = System.nanoTime();
    JsonObject request = contentsOf(options);
    request.addProperty("mode", options.shared ? "LOCK_MODE_SHARED" : "LOCK_MODE_EXCLUSIVE");
    JsonObject granted = null;
    if (waitNanos != Long.MAX_VALUE) { // So that a free lock is taken however short the wait.
      try {
        granted = Transport.json(session.transport.send(Request.post(route + ":tryAcquire", request).once()));
      } catch (ChubbyException e) {
        if (!e.is("busy")) {
          throw e;
        }
      }
    }
    if (granted == null) {
      granted = new Waiter(session, Request.post(route + ":acquire", request).once()).await(start, waitNanos);
    }
    return granted == null ? null : new Sequencer(granted.get("sequencer").getAsString());
  }

  /** {@return the proof of this hold} */
  public Sequencer sequencer() {
    return sequencer;
  }

  /** {@return whether nobody else can have been given the lock} It reads this process's clock, and makes no call. */
  public boolean isSafe() {
    synchronized (session.monitor) {
      return !lost && session.state() == Session.State.SAFE;
    }
  }

  /**
   * Waits until {@link #isSafe} is false, which is before the cell can give the lock away.
   *
   * @throws InterruptedException if the thread is interrupted
   */
  public void awaitDoubt() throws InterruptedException {
    synchronized (session.monitor) {
      while (isSafe()) {
        TimeUnit.NANOSECONDS.timedWait(session.monitor, session.safeLeft());
      }
    }
  }

  /**
   * Waits until a doubt is settled.
   *
   * @return true if the lock is safe again, and false if it is lost for good
   * @throws InterruptedException if the thread is interrupted
   */
  public boolean awaitSafe() throws InterruptedException {
    synchronized (session.monitor) {
      while (!lost && session.state() != Session.State.EXPIRED) {
        if (isSafe()) {
          return true;
        }
        session.monitor.wait(100);
      }
      return false;
    }
  }

  void lose() {
    synchronized (session.monitor) {
      lost = true;
      session.monitor.notifyAll();
    }
  }

  /** Releases the lock. If the cell is out of reach for 5 s, that goes on in the background. */
  @Override
  public void close() {
    lose();
    if (session.locks.remove(tag) == null || route == null || released()) {
      return;
    }
    Task.daemon("release", () -> {
      while (!released()) {
        session.transport.pause(Integer.MAX_VALUE);
      }
    }).start();
  }

  private boolean released() {
    return session.state() == Session.State.EXPIRED || session.delete(route);
  }
}
