import java.util.Arrays;
import java.util.Collections;
import java.util.Hashtable;
import java.util.TreeSet;
import javax.naming.Context;
import javax.naming.NameNotFoundException;
import javax.naming.directory.InitialDirContext;

/** Asks the server in the first argument about each NAME[/TYPE...] after it. */
public class Lookup {
    public static void main(String[] args) throws Exception {
        var settings = new Hashtable<String, String>();
        settings.put(Context.INITIAL_CONTEXT_FACTORY, "com.sun.jndi.dns.DnsContextFactory");
        settings.put(Context.PROVIDER_URL, "dns://" + args[0]);
        var context = new InitialDirContext(settings);
        for (var question : Arrays.copyOfRange(args, 1, args.length)) {
            var parts = question.split("/");
            var types = parts.length == 1 ? null : Arrays.copyOfRange(parts, 1, parts.length);
            try {
                var records = new TreeSet<String>();
                for (var attribute : Collections.list(context.getAttributes(parts[0], types).getAll())) {
                    for (var value : Collections.list(attribute.getAll())) {
                        records.add(attribute.getID() + " " + value);
                    }
                }
                System.out.println(records);
            } catch (NameNotFoundException e) {
                System.out.println("not found");
            }
        }
    }
}
