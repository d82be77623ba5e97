package chubby.client;

import com.google.gson.JsonObject;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;

/**
 * Waits in a lock's queue. A connection may die in silence, so the request is sent anew now and
 * then. The copies share a key and overlap, which keeps their place in the queue.
 */
final class Waiter {
  private static final long RENEW = TimeUnit.SECONDS.toNanos(30);
  private static final long OVERLAP = TimeUnit.SECONDS.toNanos(5);
  private static final long STEP = TimeUnit.MILLISECONDS.toNanos(100);

  private final Session session;
  private final Request request;
  private Transport.Attempt current;
  private Transport.Attempt previous;

  Waiter(Session session, Request request) {
    this.session = session;
    this.request = request;
  }

  /** Returns the grant, or null once waitNanos have passed since start. */
  JsonObject await(long start, long waitNanos) {
    try {
      for (int failures = 0; System.nanoTime() - start < waitNanos; ) {
        if (session.state() == Session.State.EXPIRED) {
          throw new ChubbyException(ChubbyException.SESSION_EXPIRED, "the session has expired or is closed");
        }
        refresh();
        if (!answered(Math.min(STEP, waitNanos - (System.nanoTime() - start)))) {
          continue;
        }
        try {
          return Transport.json(current.await(0));
        } catch (ChubbyException e) {
          current = null;
          if (!Transport.mayRetry(e) || !session.transport.pause(++failures)) {
            throw e;
          }
        }
      }
      return null;
    } finally {
      hangUp(previous);
      hangUp(current);
    }
  }

  private void refresh() {
    if (current == null) {
      current = session.transport.start(request);
    }
    long age = System.nanoTime() - current.sent;
    if (previous != null && age > OVERLAP) {
      hangUp(previous);
      previous = null;
    }
    if (current.suspect() || age > RENEW) {
      hangUp(previous);
      previous = current;
      current = session.transport.start(request);
    }
  }

  private boolean answered(long nanos) {
    try {
      current.answer.get(nanos, TimeUnit.NANOSECONDS);
      return true;
    } catch (ExecutionException e) {
      return true;
    } catch (TimeoutException e) {
      return false;
    } catch (InterruptedException e) {
      throw ChubbyException.interrupted();
    }
  }

  private static void hangUp(Transport.Attempt attempt) {
    if (attempt != null) {
      attempt.hangUp();
    }
  }
}
