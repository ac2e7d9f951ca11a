// Linked into the static binary, which would crash loading an NSS module from nsswitch.conf, such
// as systemd's. glibc 2.34 and later need no module to read /etc/passwd and /etc/group.
#include <nss.h>

__attribute__((constructor)) static void use_local_users(void) {
    __nss_configure_lookup("passwd", "files");
    __nss_configure_lookup("group", "files");
    __nss_configure_lookup("initgroups", "files");
}
