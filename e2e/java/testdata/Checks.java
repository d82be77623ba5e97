import static java.nio.charset.StandardCharsets.UTF_8;

import chubby.client.*;
import java.nio.file.Path;
import java.time.Duration;
import java.util.*;
import java.util.concurrent.*;

/** Checks the library against a cell with TLS. Its arguments are a dead URL, a live one, the certificates and a token. */
public class Checks {
  static final String DIR = "/ls/local/java";
  static final LockOptions EXCLUSIVE = LockOptions.EXCLUSIVE;

  public static void main(String[] args) throws Exception {
    Path admin = Path.of(args[2]);
    try (Chubby chubby = Chubby.builder(args[0], args[1] + "/").certificates(admin).lease(Duration.ofSeconds(30)).build()) {
      files(chubby);
      watch(chubby);
      locks(chubby);
      names(chubby);
      elections(chubby);
    }
    Chubby stranger = Chubby.builder(args[1]).trust(admin.resolve("ca.pem")).token(args[3]).build();
    same(true, fails("permission_denied", () -> stranger.read(DIR + "/f")).contains("alice"));
    fails("permission_denied", () -> stranger.register("x", new Instance("h", 1)));
    fails("unauthenticated", () -> Chubby.builder(args[1]).trust(admin.resolve("ca.pem")).token("wrong").build().read(DIR));
    fails("untrusted", () -> Chubby.builder(args[1]).build().read(DIR));
    fails("unavailable", () -> Chubby.builder(args[0]).timeout(Duration.ofSeconds(1)).build().read(DIR));
    fails("invalid", () -> Chubby.builder("127.0.0.1:7480"));
    fails("invalid", () -> Chubby.builder("http://127.0.0.1").certificates(admin).build());
    fails("invalid", () -> Chubby.builder(args[1]).trust(admin.resolve("key.pem")));
  }

  static void files(Chubby chubby) throws Exception {
    byte[] every = new byte[256];
    for (int i = 0; i < every.length; i++) {
      every[i] = (byte) i;
    }
    List<String> names = List.of("%2F?#&+ a:b", "a;b*~\\\"", "\u00e9\uD83D\uDD12");
    for (String name : names) {
      chubby.write(DIR + "/odd/" + name, every);
      same(true, Arrays.equals(every, chubby.read(DIR + "/odd/" + name).orElseThrow().bytes()));
    }
    same(names, chubby.list(DIR + "/odd"));
    fails("invalid", () -> chubby.read(DIR + "/\uD83D"));
    fails("invalid", () -> chubby.read(DIR + "/odd/../f"));

    String file = DIR + "/f";
    same(Optional.empty(), chubby.read(file));
    same(List.of(true, false), List.of(chubby.create(file, bytes("0")), chubby.create(file, bytes("x"))));
    String tag = chubby.read(file).orElseThrow().tag();
    same(List.of(true, false), List.of(chubby.compareAndSet(file, tag, bytes("1")), chubby.compareAndSet(file, tag, bytes("x"))));
    Collections.nCopies(6, 0).parallelStream().forEach(i -> chubby.update(file, old -> bytes("" + (Integer.parseInt(old.orElseThrow().text()) + 1))));
    same("7", chubby.read(file).orElseThrow().text());
    same(List.of(true, false), List.of(chubby.delete(file), chubby.delete(file)));
  }

  static void watch(Chubby chubby) throws Exception {
    BlockingQueue<String> told = new LinkedBlockingQueue<>();
    Task watch = chubby.watch(DIR + "/w", now -> told.add(now.map(Contents::text).orElse("absent")));
    same("absent", next(told));
    for (String text : List.of("a", "b")) {
      chubby.write(DIR + "/w", bytes(text));
      same(text, next(told));
    }
    chubby.delete(DIR + "/w");
    same("absent", next(told));
    watch.close();
    same(true, watch.done().isDone());
  }

  static void locks(Chubby chubby) throws Exception {
    String path = DIR + "/lock";
    Session one = chubby.openSession();
    Session two = chubby.openSession();
    Lock first = one.lock(path, EXCLUSIVE.contents(bytes("first")));
    same("first", chubby.read(path).orElseThrow().text());
    same(true, first.isSafe() && chubby.isValid(new Sequencer(first.sequencer().text())));
    same(Optional.empty(), one.tryLock(path, LockOptions.SHARED, Duration.ZERO));
    same(Optional.empty(), two.tryLock(path, EXCLUSIVE, Duration.ofMillis(700)));

    BlockingQueue<String> told = new LinkedBlockingQueue<>();
    Thread waiter = new Thread(() -> told.add(fails("canceled", () -> two.lock(path))));
    waiter.start();
    same(null, told.poll(700, TimeUnit.MILLISECONDS));
    waiter.interrupt();
    next(told);
    first.close(); // Neither of those who gave up may get it.
    Lock second = two.tryLock(path, LockOptions.SHARED, Duration.ZERO).orElseThrow();
    Lock third = one.lock(path, LockOptions.SHARED);
    same(true, !first.isSafe() && second.sequencer().fence() > first.sequencer().fence());
    fails("stale_sequencer", () -> chubby.write(DIR + "/g", bytes("late"), first.sequencer()));
    chubby.write(DIR + "/g", bytes("in time"), second.sequencer());

    two.close();
    same(List.of(Session.State.EXPIRED, false, false), List.of(two.state(), second.isSafe(), chubby.isValid(second.sequencer())));
    fails("session_expired", () -> two.lock(path));
    chubby.delete(path);
    third.awaitDoubt();
    same(List.of(false, Session.State.SAFE), List.of(third.awaitSafe(), one.state()));
  }

  static void names(Chubby chubby) throws Exception {
    Instance self = new Instance("2001:db8::1", 80, 1, 2, Map.of("zone", "<a>"));
    Task registration = chubby.register("0.Web.prod", self);
    same(Map.of("web.prod", List.of(self), "none", List.of()), chubby.lookup(List.of("web.prod", "none")));
    chubby.delete("/ls/local/names/prod/web/0");
    while (chubby.lookup("0.web.prod").isEmpty()) {
      Thread.sleep(50);
    }
    registration.close();
    same(List.of(), chubby.lookup("web.prod"));
    chubby.write("/ls/local/names/fixed", bytes("192.0.2.1"));
    fails("exists", () -> chubby.register("fixed", self));
    fails("invalid", () -> chubby.lookup("a..b"));
    fails("invalid", () -> new Instance("192.0.2.1:80", 0));
  }

  record Teller(String name, BlockingQueue<String> told) implements Election.Listener {
    public void elected(Sequencer sequencer) {
      told.add(name + " elected");
      if (name.equals("faulty")) {
        throw new IllegalStateException("on purpose");
      }
    }

    public void jeopardy() {
      told.add(name + " jeopardy");
    }

    public void lost() {
      told.add(name + " lost");
    }
  }

  static void elections(Chubby chubby) throws Exception {
    BlockingQueue<String> told = new LinkedBlockingQueue<>();
    Election a = chubby.elect("primary.db", new Instance("192.0.2.1", 1), new Teller("a", told));
    same("a elected", next(told));
    same(List.of(new Instance("192.0.2.1", 1)), chubby.lookup("primary.db"));
    Election faulty = chubby.elect("primary.db", new Instance("192.0.2.2", 1), new Teller("faulty", told));
    same(List.of(true, false), List.of(a.leadership().isPresent(), faulty.leadership().isPresent()));
    a.close();
    for (String want : List.of("a jeopardy", "a lost", "faulty elected", "faulty jeopardy", "faulty lost")) {
      same(want, next(told));
    }
    same("on purpose", faulty.done().handle((none, failure) -> failure.getCause().getMessage()).get());
    same(List.of(), chubby.lookup("primary.db"));
  }

  static byte[] bytes(String text) {
    return text.getBytes(UTF_8);
  }

  static String next(BlockingQueue<String> told) throws InterruptedException {
    return Objects.requireNonNull(told.poll(60, TimeUnit.SECONDS), "nothing was told");
  }

  static void same(Object want, Object got) {
    if (!Objects.equals(want, got)) {
      throw new AssertionError("got " + got + ", want " + want);
    }
  }

  static String fails(String kind, Runnable call) {
    try {
      call.run();
    } catch (ChubbyException e) {
      same(kind + ": " + e.getMessage(), e.kind() + ": " + e.getMessage());
      return e.getMessage();
    }
    throw new AssertionError("succeeded, want " + kind);
  }
}
