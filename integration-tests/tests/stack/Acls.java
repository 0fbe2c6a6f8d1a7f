import java.util.*;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.common.acl.*;
import org.apache.kafka.common.resource.*;

/** Takes the brokers, and then grants each "user TYPE name OPERATION". A name that ends in a dot is a prefix. */
class Acls {
    public static void main(String[] arguments) throws Exception {
        var bindings = Arrays.stream(arguments).skip(1).map(line -> line.split(" ")).map(words -> new AclBinding(
            new ResourcePattern(ResourceType.fromString(words[1]), words[2], words[2].endsWith(".") ? PatternType.PREFIXED : PatternType.LITERAL),
            new AccessControlEntry("User:" + words[0], "*", AclOperation.fromString(words[3].replaceAll("(?<=[a-z])(?=[A-Z])", "_")), AclPermissionType.ALLOW)));
        try (var admin = Admin.create(Map.<String, Object>of("bootstrap.servers", arguments[0]))) {
            admin.createAcls(bindings.toList()).all().get();
        }
    }
}
