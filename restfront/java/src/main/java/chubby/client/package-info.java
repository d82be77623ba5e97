/**
 * Files, locks, leader election and service names in a Chubby cell, through its REST converters.
 *
 * <p>Start with {@link chubby.client.Chubby}. Everything is safe for concurrent use, and every
 * thread that the library starts is a daemon.
 */
package chubby.client;
