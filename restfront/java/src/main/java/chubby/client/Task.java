package chubby.client;

import java.lang.System.Logger.Level;
import java.util.Set;
import java.util.concurrent.CompletableFuture;

/** Work that goes on through any outage until it is closed: a watch, a registration or an election. */
public class Task implements AutoCloseable {
  static final System.Logger LOG = System.getLogger("chubby.client");
  private static final long RETRY_MILLIS = 200;

  /** One try at the work. It is repeated when it returns, or fails for a passing reason. */
  interface Round {
    void run() throws InterruptedException;
  }

  private final CompletableFuture<Void> done = new CompletableFuture<>();
  private volatile Thread thread;
  private volatile boolean closed;

  Task() {}

  final void start(String name, Set<AutoCloseable> open, Round round) {
    thread = daemon(name, () -> {
      try {
        repeat(round);
        done.complete(null);
      } catch (RuntimeException | Error e) {
        LOG.log(Level.ERROR, name + " has ended", e);
        done.completeExceptionally(e instanceof CallbackFailure ? e.getCause() : e);
      } finally {
        open.remove(this);
      }
    });
    open.add(this);
    thread.start();
  }

  private void repeat(Round round) {
    while (!closed) {
      try {
        try {
          round.run();
        } catch (ChubbyException e) {
          if (!closed && !e.passing() && !e.is(ChubbyException.CANCELED)) {
            throw e;
          }
          LOG.log(Level.DEBUG, "trying again", e);
          Thread.sleep(closed ? 0 : RETRY_MILLIS);
        }
      } catch (InterruptedException e) {
        continue; // Closing interrupts, and the loop then ends.
      }
    }
  }

  static Thread daemon(String name, Runnable work) {
    Thread thread = new Thread(work, "chubby " + name);
    thread.setDaemon(true);
    return thread;
  }

  /** Keeps a callback's own ChubbyException from being taken for an outage. */
  private static final class CallbackFailure extends RuntimeException {
    private static final long serialVersionUID = 1;

    CallbackFailure(RuntimeException cause) {
      super("a callback has failed", cause);
    }
  }

  /** Runs the user's code, and then notices a close whose interrupt that may have swallowed. */
  final void callBack(Runnable callback) {
    Thread.interrupted();
    try {
      callback.run();
    } catch (RuntimeException e) {
      if (!closed) {
        throw new CallbackFailure(e);
      }
    } finally {
      if (closed) {
        Thread.currentThread().interrupt();
      }
    }
  }

  /** {@return what completes when the work ends} It does so exceptionally if the cell refused it or a callback threw. */
  public final CompletableFuture<Void> done() {
    return done.copy();
  }

  /** Ends the work, and waits until its callbacks have returned and its lock or name is given up. */
  @Override
  public final void close() {
    boolean first;
    synchronized (done) {
      first = !closed;
      closed = true;
    }
    if (first) {
      thread.interrupt();
    }
    if (Thread.currentThread() != thread) {
      done.exceptionally(failure -> null).join();
    }
  }
}
