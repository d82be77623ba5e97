import chubby.client.*;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Optional;

/** Campaigns, and prints each moment at which it acts as leader, by the machine's monotonic clock. */
public class Contender implements Election.Listener {
  private volatile Sequencer last;

  public static void main(String[] args) throws Exception {
    Chubby chubby = Chubby.builder(args[1].split(",")).lease(Duration.ofSeconds(Long.parseLong(args[2]))).build();
    Contender self = new Contender();
    // With no lock-delay, only the client's own clock keeps two leaders apart.
    Election election = chubby.elect("/ls/local/job/leader", LockOptions.EXCLUSIVE.lockDelay(Duration.ZERO), self);
    for (Sequencer tried = null; ; Thread.sleep(50)) {
      long before = System.nanoTime();
      Optional<Sequencer> leading = election.leadership();
      if (leading.isPresent()) {
        System.out.println("leads " + before + " " + leading.get().fence());
      }
      // Like a careless leader, it writes whether or not it still leads, until it is refused.
      Sequencer fence = self.last;
      if (fence != null && fence != tried) {
        try {
          chubby.write("/ls/local/job/state", args[0].getBytes(StandardCharsets.UTF_8), fence);
          System.out.println("wrote " + System.nanoTime() + " " + fence.fence());
        } catch (ChubbyException e) {
          System.out.println(e.kind() + " " + System.nanoTime() + " " + fence.fence());
          tried = e.kind().equals(ChubbyException.STALE_SEQUENCER) ? fence : tried;
        }
      }
    }
  }

  @Override
  public void elected(Sequencer sequencer) {
    last = sequencer;
    System.out.println("elected " + System.nanoTime() + " " + sequencer.fence() + " " + sequencer);
  }

  @Override
  public void jeopardy() {
    System.out.println("jeopardy " + System.nanoTime() + " " + last.fence());
  }

  @Override
  public void lost() {
    System.out.println("lost " + System.nanoTime() + " " + last.fence());
  }
}
