/* A program that knows nothing of APNA, built once with glibc and once with musl.
 *
 *     program PORT REQUEST [NAME TYPE]...
 *
 * For type 0 it connects to the name and sends the request, and for any other it asks for that
 * record. All go at once. Each that succeeds prints its name, its type and what it got.
 */
#include <netdb.h>
#include <resolv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

static void fetch(const char *name, const char *port, const char *request)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    char address[64], answer;

    if (getaddrinfo(name, port, &hints, &found))
        return;
    int link = socket(found->ai_family, SOCK_STREAM, 0);

    getnameinfo(found->ai_addr, found->ai_addrlen, address, sizeof address, 0, 0, NI_NUMERICHOST);
    if (!connect(link, found->ai_addr, found->ai_addrlen) &&
        dprintf(link, "%s %s\n", request, name) > 0 && read(link, &answer, 1) == 1)
        printf("%s 0 %s\n", name, address);
}

static void ask(const char *name, int type)
{
    unsigned char answer[1500];
    int size = res_search(name, ns_c_in, type, answer, sizeof answer);

    if (size <= 0)
        return;
    printf("%s %d ", name, type);
    for (int at = 0; at < size; at++)
        printf("%02x", answer[at]);
    printf("\n");
}

int main(int count, char **arguments)
{
    static char line[4000]; /* so that each is one write */

    setvbuf(stdout, line, _IOFBF, sizeof line);
    for (int at = 3; at + 1 < count; at += 2) {
        if (fork())
            continue;
        if (atoi(arguments[at + 1]))
            ask(arguments[at], atoi(arguments[at + 1]));
        else
            fetch(arguments[at], arguments[1], arguments[2]);
        exit(0);
    }
    while (wait(NULL) > 0)
        ;
}
